/* A = L D U^T and solves with it: the two forms of panels.h, which has the formulas and shapes. */
#include "vector.h"

/* factorise_one and solve_one: one matrix, and up to 4 WIDTH right-hand sides in a pass. */
#define NAME(function) function##_one
#define ENTRY double
#define CELL vec
#define CELLS 4
#include "panels.h"

/* factorise_four and solve_four: four matrices side by side, with a right-hand side for each. */
#define NAME(function) function##_four
#define ENTRY four
#define CELL four
#define CELLS 1
#include "panels.h"

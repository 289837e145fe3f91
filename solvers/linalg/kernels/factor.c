/* The two forms of panels.h: one matrix, and four matrices side by side. */
#include "vector.h"

#define NAME(function) function##_one
#define ENTRY double
#define CELL vec
#define CELLS 4
#include "panels.h"

#define NAME(function) function##_four
#define ENTRY four
#define CELL four
#define CELLS 1
#include "panels.h"

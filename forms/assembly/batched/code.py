"""The C code of a batched integral, with the samples along the lanes of a vector.

For each cell and each vector of samples it gathers the dofs, evaluates the coefficients at each
quadrature point, sums their products with the basis tables, and adds those into their slots.
Numbers are arguments, so that forms which differ only in them share one kernel.
"""

from dataclasses import dataclass, field

from slspg.forms.assembly.batched.tables import Dofs, Table
from slspg.solvers.chaos.formulas.formula import Formula

# A whole power up to this one is written as a product, which is far faster than `pow`.
_HIGHEST_PRODUCT = 8
_INFIX = {"add": " + ", "mul": " * ", "div": " / "}
# The operations that C does one lane at a time, where they are not the function of that name.
_BY_LANE = {
    "abs": "fabs({0})", "sign": "({0} > 0) - ({0} < 0)", "where": "{0} != 0 ? {1} : {2}",
    "min": "{0} < {1} ? {0} : {1}", "max": "{0} > {1} ? {0} : {1}",
    "lt": "{0} < {1}", "le": "{0} <= {1}", "eq": "{0} == {1}",
    "gt": "{0} > {1}", "ge": "{0} >= {1}", "ne": "{0} != {1}",
}  # fmt: skip

_TEMPLATE = """\
#include <math.h>
#include "vector.h"
#define EACH(index, end) for (int index = 0; index < (end); index++)

int lanes(void) {{ return WIDTH; }}

void integrate(int64_t n_cells, int64_t count, const double *weights, const double *numbers,
               const double *of_x, const double *of_samples, const double **tables,
               const double **values, const int32_t **rows, const int32_t **slots, double *sums)
{{
    const vec one = (vec){{0}} + 1;
    for (int64_t cell = 0; cell < n_cells; cell++)
        for (int64_t lane = 0; lane < count; lane += WIDTH) {{
            {gather}
            for (int64_t point = cell * {n_points}; point < (cell + 1) * {n_points}; point++) {{
                {body}
            }}
            {scatter}
        }}
}}
"""

# The dofs of u, or with True those of the stage's `known`, in some of a cell's basis functions.
Source = tuple[bool, Dofs]
# For each set of dofs per argument, each coefficient with its table for each argument.
Blocks = dict[tuple[Dofs, ...], list[tuple[Formula, tuple[Table, ...]]]]


@dataclass
class Code:
    """The `text` of a kernel, with what each of its arrays must hold, in order.

    The coefficients' spatial leaves are the keys of `derivatives`, or else functions of x alone.
    """

    derivatives: dict[Formula, tuple[bool, Table]]
    numbers: list[float] = field(default_factory=list)
    of_x: list[Formula] = field(default_factory=list)
    of_samples: list[Formula] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    _lines: list[str] = field(default_factory=list)
    _names: dict[Formula, str] = field(default_factory=dict)
    _holds_state: dict[Formula, bool] = field(default_factory=dict)

    def _basis(self, table: Table, index: str) -> str:
        if table not in self.tables:
            self.tables.append(table)
        return f"tables[{self.tables.index(table)}][point * {len(table.dofs[1])} + {index}]"

    def _derivative(self, name: str, is_known: bool, table: Table) -> str:
        if (source := (is_known, table.dofs)) not in self.sources:
            self.sources.append(source)
        term = f"{self._basis(table, 'j')} * dofs{self.sources.index(source)}[j]"
        return f"vec {name} = {{0}}; EACH(j, {len(table.dofs[1])}) {name} += {term};"

    def _is_data(self, node: Formula) -> bool:
        """Whether NumPy evaluates the node beforehand, since it lacks u, and also x or ξ."""
        holds = node.fold(self.derivatives.__contains__, lambda _, p: any(p), self._holds_state)
        return not (holds or (node.is_spatial and node.variables))

    def _definition(self, name: str, node: Formula) -> str:
        if node in self.derivatives:
            return self._derivative(name, *self.derivatives[node])
        if node.op == "number":
            self.numbers.append(node.value)
            return f"vec {name} = one * numbers[{len(self.numbers) - 1}];"
        if self._is_data(node) and node.is_spatial:
            self.of_x.append(node)
            return f"vec {name} = one * of_x[point * N_OF_X + {len(self.of_x) - 1}];"
        if self._is_data(node):
            self.of_samples.append(node)
            return f"vec {name} = VEC_AT(of_samples + {len(self.of_samples) - 1} * count + lane);"
        power = node.args[1].value if node.op == "pow" and node.args[1].op == "number" else 0
        if power and power in range(-_HIGHEST_PRODUCT, _HIGHEST_PRODUCT + 1):
            product = " * ".join([self._name(node.args[0])] * abs(int(power)))
            return f"vec {name} = {product if power > 0 else f'one / ({product})'};"
        parts = list(map(self._name, node.args))
        if node.op in _INFIX:
            return f"vec {name} = {_INFIX[node.op].join(parts)};"
        lanes = [f"{part}[k]" for part in parts]
        value = _BY_LANE.get(node.op, f"{node.op}({', '.join(lanes)})").format(*lanes)
        return f"vec {name}; EACH(k, WIDTH) {name}[k] = {value};"

    def _name(self, node: Formula) -> str:
        """Return the variable that holds a node, whose definition then stands in `_lines`."""
        if node not in self._names:
            name = self._names[node] = f"v{len(self._names)}"
            definition = self._definition(name, node)
            self._lines.append(definition)
        return self._names[node]

    def _add_products(self, number: int, terms: list[tuple[Formula, tuple[Table, ...]]]) -> None:
        """Sum over the trial function's derivatives first, for each of the test function's."""
        by_test: dict[Table, list[str]] = {}
        for coefficient, (test, *trial) in terms:
            factors = [self._name(coefficient), *(self._basis(table, "j") for table in trial)]
            by_test.setdefault(test, []).append(" * ".join(factors))
        width = len(trial[0].dofs[1]) if trial else 1
        sums = (
            f"s{k} = weights[point] * ({' + '.join(p)})" for k, p in enumerate(by_test.values())
        )
        products = " + ".join(f"{self._basis(t, 'i')} * s{k}" for k, t in enumerate(by_test))
        self._lines.append(
            f"EACH(j, {width}) {{ vec {', '.join(sums)}; EACH(i, {len(test.dofs[1])}) "
            f"block{number}[i * {width} + j] += {products}; }}"
        )

    def text(self, blocks: Blocks, n_points: int) -> str:
        gather, scatter = [], []
        for k, (dofs, terms) in enumerate(blocks.items()):
            self._add_products(k, terms)
            size = len(dofs[0][1]) * (len(dofs[1][1]) if dofs[1:] else 1)
            gather.append(f"vec block{k}[{size}] = {{0}};")
            scatter.append(
                f"EACH(i, {size}) {{ int64_t slot = slots[{k}][cell * {size} + i]; "
                f"if (slot >= 0) VEC_AT(sums + slot * count + lane) += block{k}[i]; }}"
            )
        for k, (is_known, (_, used)) in enumerate(self.sources):
            row = f"rows[{k}][cell * {len(used)} + j]"
            gather.append(
                f"vec dofs{k}[{len(used)}]; EACH(j, {len(used)}) "
                f"dofs{k}[j] = VEC_AT(values[{int(is_known)}] + {row} * count + lane);"
            )
        parts = {"gather": gather, "body": self._lines, "scatter": scatter}
        lines = {name: "\n".join(part) for name, part in parts.items()}
        return f"#define N_OF_X {len(self.of_x)}\n" + _TEMPLATE.format(n_points=n_points, **lines)

"""Writes reference.md from the docstrings, so that it can be read without a build."""

import enum
import inspect
import pathlib
import re
import textwrap

import pyomo_solpath as solpath
from pyomo_solpath.certify.plugin import SolpathSolver
from pyomo_solpath.reformulations.framework.family import FAMILIES

PAGE = pathlib.Path(__file__).with_name("reference.md")
INTRODUCTION = """# Reference

The names on this page are the public interface. Import them from `pyomo_solpath`; its submodules, other
than `baselines` and `terms`, are internal. `make docs` writes this page from the docstrings."""
ABOUT_FAMILIES = """Use a family by its name: as the `method` of `solve`, with its arguments in `method_options`, or as
`TransformationFactory("solpath.<name>")`, with them as keywords. Every transformation also takes:

| Keyword | Meaning |
|---|---|
| `rows` | The positions of the training rows, in order. Default: all, which leaves none to validate on. |
| `weights` | One probability for each row, where the rows are the whole distribution. All of them then train. |
| `samples`, `seed` | How many rows to draw from samplers, and the seed for that. |
| `size_limit` | The most coefficients that it may write. |
| `solver`, `solver_options` | For `discard`, `fast` and several expectations, where it has to solve. Naming SCIP, Gurobi, CPLEX or Xpress also writes the cones in their form. |

On the transformation, `get_transformed_constraints(declared)` lists what stands for a declared constraint, and
`get_src_constraint(transformed)` leads back.

An inequality is g(x, ξ) ≤ 0, or a(x)'ξ + b(x) ≤ 0 where it is affine. α is 1 − probability. μ, Σ and σ are the
mean, covariance and standard deviations of the n training rows, with divisor n − 1."""
ABOUT_THE_PLUGIN = """### `SolverFactory("solpath")`

Importing the package registers this solver with Pyomo. From a shell, it is `pyomo solve --solver=solpath model.py`."""
DECLARED = "*sets, expr=None, rule=None, of=None"
# A name, its arguments where they cannot be read from the code, and its documented members.
SECTIONS = {
    "Components": [
        ("UncertainParam", "*sets, data=None, sampler=None, replaces=None", "set_data data"),
        ("ChanceConstraint", f"{DECLARED}, probability"),
        ("JointChanceConstraint", f"{DECLARED}, probability"),
        ("ExpectationConstraint", f"{DECLARED}, bounds=None"),
        ("CVaRConstraint", f"{DECLARED}, level, bounds=None"),
        ("Recourse", "*variables, probability=None, policy='affine', depends_on=None"),
        ("maximum",),
        ("minimum",),
        ("Forecast", None, "given"),
        ("from_builder",),
    ],
    "Solving and validating": [
        (name,)
        for name in ("solve", "trace", "validate", "check", "validate_matrix", "required_samples")
    ],
    "Results": [
        ("Result", "", "s objective method stopped_early value recourse to_frame plot save load"),
        ("load",),
        ("ConstraintResult", ""),
        ("Path", "", "candidates mesh to_frame"),
        ("Candidate", "", "value load"),
        ("Status", ""),
        ("Selection", ""),
    ],
    "Families": [],
    "Studies": [
        ("study",),
        ("Procedure",),
        ("StudyResult", "", "failures summary to_frame plot"),
        ("baselines", ""),
        *(
            (f"baselines.{name}", "" if name[0] == "B" else None)
            for name in solpath.baselines.__all__
        ),
    ],
    "Extending": [
        ("register_family",),
        ("Family", "", "prepare_for write worst_case complete_model"),
        ("ParameterRange",),
        ("TrainingEvent", "", "sampled mean affine samples_of claim"),
        ("AffineRow", ""),
        ("Vector", "", "of stack expression sum mean equals"),
        ("Rows", "relation, gate=None"),
        ("register_validator",),
        ("Validator", "", "upper_bounds guarantee minimum_rows"),
        ("Claim", ""),
        ("Evidence", "", "values totals mean deviation covariance"),
        ("terms", ""),
        ("terms.Training", "", "data risks"),
        ("terms.WrittenModel", ""),
    ],
}


def find(name: str) -> object:
    found = solpath
    for part in name.split("."):
        found = getattr(found, part)
    return found


def arguments(function: object) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def markdown(item: object) -> str:
    """A docstring, with its lists of arguments as bullets and its formulas as code."""
    text = inspect.cleandoc(item.__doc__).replace("``", "`").replace("::\n", ":\n")
    text, *lists = re.split(r"\n+(?:Args|Attributes):\n", text)
    items = (re.split(r"\n(?=\w)", textwrap.dedent(part)) for part in lists)
    bullets = [
        re.sub(r"^(\w+):", r"- `\1`:", line).replace("\n    ", "\n  ")
        for own in items
        for line in own
    ]
    if isinstance(item, enum.EnumMeta):
        bullets = [", ".join(f"`{member.name}`" for member in item)]
    return "\n\n".join(filter(None, [text, "\n".join(bullets)]))


def entry(name: str, given: str | None = None, members: str = "") -> str:
    item, parts = find(name), [f"### `pyomo_solpath.{name}`"]
    if given != "":
        call = name.rpartition(".")[2] + (arguments(item) if given is None else f"({given})")
        parts.append(f"```text\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```")
    parts.append(markdown(item))
    for member in members.split():
        own = getattr(item, member)
        parts.append(f"**`{member}{arguments(own) if callable(own) else ''}`**: {markdown(own)}")
    return "\n\n".join(parts)


def table(header: str, rows: list[tuple[str, ...]]) -> str:
    lines = [header.split(", "), *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def summary(item: object) -> str:
    return markdown(item).partition("\n\n")[0].replace("\n", " ")


def other_terms() -> str:
    listed = {*solpath.__all__, "Training", "WrittenModel", "COUNT_SLACK"}
    items = {n: getattr(solpath.terms, n) for n in solpath.terms.__all__ if n not in listed}
    rows = [
        (f"`{name}{arguments(item) if inspect.isfunction(item) else ''}`", summary(item))
        for name, item in items.items()
    ]
    rows.append(("`COUNT_SLACK`", "Keeps round-off from losing one in a count computed from s."))
    return "### The other terms\n\n" + table("Name, Meaning", rows)


def page() -> str:
    parts = [INTRODUCTION]
    for title, entries in SECTIONS.items():
        parts += [f"## {title}", *(entry(*own) for own in entries)]
        if title == "Solving and validating":
            parts += [ABOUT_THE_PLUGIN, markdown(SolpathSolver)]
        if title == "Families":
            parts.append(ABOUT_FAMILIES)
            for name, kind in sorted(FAMILIES.items()):
                parts += [f"### `{name}`", f"`{name}{arguments(kind)}`", markdown(kind)]
    items = ((name, find(name)) for name in solpath.__all__)
    errors = [
        (n, kind) for n, kind in items if inspect.isclass(kind) and issubclass(kind, Exception)
    ]
    rows = [
        (f"`pyomo_solpath.{n}`", f"`{kind.__base__.__name__}`", summary(kind)) for n, kind in errors
    ]
    parts += [other_terms(), "## Errors and warnings", table("Name, Base, Meaning", rows)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

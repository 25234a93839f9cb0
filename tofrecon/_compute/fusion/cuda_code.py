"""A stage as CUDA C++."""

from functools import cache

from tofrecon._compute.fusion.stages import Stage

_TYPES = {"f": "float", "F": "float", "?": "unsigned char", "B": "unsigned char", "H": "unsigned short"}
# NVRTC has no header that names them.
_NON_FINITE = {"nan": "sqrtf(-1.0f)", "inf": "-logbf(0.0f)", "-inf": "logbf(0.0f)"}
# A kernel's parameters may take 4 kB.
_MOST_PARAMETERS = 512
_FORMS = {
    "row": "float(y)",
    "column": "float(x)",
    "height": "float(height)",
    "width": "float(width)",
    "negative": "-{}",
    "not": "!{}",
    "&": "{} && {}",
    "|": "{} || {}",
    "byte": "{}",
    "where": "{} ? {} : {}",
    "abs": "fabsf({})",
    "sqrt": "sqrtf({})",
    "exp2": "exp2f({})",
    "logb": "logbf({})",
}


@cache
def uniform_parameters(stage: Stage) -> int | None:
    """How many of the uniform numbers its kernel takes one by one; None if they come as an array."""
    count = max((data + 1 for op, _, data in stage.steps if op == "uniform"), default=0)
    return count if count <= _MOST_PARAMETERS else None


def cuda_kernel(stage: Stage) -> str:
    """It needs `planes.cuh` before it."""
    arrays, written = range(len(stage.dtypes)), {store.array for store in stage.stores}
    count = uniform_parameters(stage)
    parameters = [
        "int height, int width",
        *(["Input uniforms"] if count is None else (f"float uniform{i}" for i in range(count))),
        *(f"{'const ' * (i not in written)}{_TYPES[stage.dtypes[i]]}* __restrict__ array{i}" for i in arrays),
        *(f"int height{i}, int width{i}, int plane{i}, int row{i}" for i in arrays),
    ]

    def element(source: tuple[int, ...], y: str, x: str) -> str:
        array, plane, part = source
        at = f"{plane}LL * plane{array} + 1LL * {y} * row{array} + {x}"
        return f"array{array}[{f'2 * ({at}) + {part}' if stage.dtypes[array] == 'F' else at}]"

    lines = ["GRID_POINT(y, x);"]
    for at, (op, args, data) in enumerate(stage.steps):
        names = [f"v{arg}" for arg in args]
        if op == "constant":
            value = _NON_FINITE.get(repr(data), f"{data!r}f")
        elif op == "uniform":
            value = f"uniforms[{data}]" if count is None else f"uniform{data}"
        elif op == "pixel":
            y, x = f"min(max(y + {data[3]}, 0), height - 1)", f"min(max(x + {data[4]}, 0), width - 1)"
            value = f"float({element(data[:3], y if data[3] else 'y', x if data[4] else 'x')})"
        elif op == "lookup":
            y, x = (
                f"int(clip({name}, 0.0f, {side}{data[0]} - 1))"
                for name, side in zip(names, ("height", "width"), strict=True)
            )
            value = f"float({element(data, y, x)})"
        else:
            value = _FORMS.get(op, f"{{}} {op} {{}}").format(*names)
        lines.append(f"const auto v{at} = {value};")
    for array, plane, values in stage.stores:
        lines += [f"{element((array, plane, part), 'y', 'x')} = v{at};" for part, at in enumerate(values)]
    return f"KERNEL {stage.name}({', '.join(parameters)}) {{\n    " + "\n    ".join(lines) + "\n}\n"

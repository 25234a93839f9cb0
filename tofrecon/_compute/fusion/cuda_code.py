"""A stage as CUDA C++."""

from tofrecon._compute.fusion.stages import Stage

_TYPES = {"f": "float", "F": "float", "?": "unsigned char", "B": "unsigned char", "H": "unsigned short"}
# NVRTC has no header that names them.
_NON_FINITE = {"nan": "sqrtf(-1.0f)", "inf": "-logbf(0.0f)", "-inf": "logbf(0.0f)"}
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


def cuda_kernel(stage: Stage) -> str:
    """It needs `planes.cuh` before it."""
    arrays = range(len(stage.dtypes))
    parameters = [
        "int height, int width, Input uniforms",
        *(f"{_TYPES[stage.dtypes[i]]}* __restrict__ array{i}" for i in arrays),
        *(f"int height{i}, int width{i}" for i in arrays),
    ]

    def element(source: tuple[int, ...], y: str, x: str) -> str:
        array, plane, part = source
        at = f"({plane}LL * height{array} + {y}) * width{array} + {x}"
        return f"array{array}[{f'2 * ({at}) + {part}' if stage.dtypes[array] == 'F' else at}]"

    lines = ["GRID_POINT(y, x);"]
    for at, (op, args, data) in enumerate(stage.steps):
        names = [f"v{arg}" for arg in args]
        if op == "constant":
            value = _NON_FINITE.get(repr(data), f"{data!r}f")
        elif op == "uniform":
            value = f"uniforms[{data}]"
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

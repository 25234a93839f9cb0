"""`cupy.ndarray` over host memory. It has only what is listed here, and is at least as strict as CuPy's."""

import operator
from types import SimpleNamespace

import numpy as np

# The parameters that the stand-in takes, in order. A test holds them against the installed CuPy.
METHODS = {
    "all": "axis",
    "any": "axis",
    "argmin": "axis",
    "astype": "dtype order casting subok copy",
    "clip": "min max",
    "copy": "",
    "max": "axis",
    "mean": "axis dtype",
    "min": "axis",
    "ravel": "",
    "repeat": "repeats axis",
    "sum": "axis dtype out keepdims",
    "take": "indices axis",
}
FUNCTIONS = {
    "all": "a axis",
    "allclose": "a b rtol atol equal_nan",
    "broadcast_to": "array shape",
    "concatenate": "tup axis",
    "count_nonzero": "a",
    "diff": "a n axis prepend append",
    "flatnonzero": "a",
    "interp": "x xp fp",
    "min": "a axis",
    "nan_to_num": "x copy nan posinf neginf",
    "ones_like": "a",
    "pad": "array pad_width mode",
    "ptp": "a",
    "stack": "tup axis out dtype",
    "where": "condition x y",
    "zeros_like": "a dtype",
}
CREATORS = {"arange": "start", "empty": "shape dtype", "zeros": "shape dtype"}
UFUNCS = (
    *("add", "subtract", "multiply", "divide", "power", "remainder", "negative", "positive", "absolute"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "maximum", "minimum"),
    *("bitwise_and", "bitwise_or", "invert", "right_shift", "isfinite", "nextafter", "sign"),
    *("matmul", "sqrt", "square", "cos", "sin", "log1p"),
)


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    """Reductions and single elements are arrays too, and nothing reaches the host unless asked for."""

    machine = None
    __array_priority__ = 100

    def __init__(self, values, gpu=None):
        self._values = np.asarray(values)
        assert self._values.dtype.kind in "biufc"
        self.device = SimpleNamespace(id=self.machine.current if gpu is None else gpu)

    shape, ndim, size, dtype, nbytes, itemsize, strides, flags = (
        property(operator.attrgetter(f"_values.{name}"))
        for name in ("shape", "ndim", "size", "dtype", "nbytes", "itemsize", "strides", "flags")
    )

    @property
    def data(self):
        return SimpleNamespace(ptr=self._values.ctypes.data)

    @property
    def __cuda_array_interface__(self):
        return {"shape": self.shape, "typestr": self.dtype.str, "data": (0, False), "version": 3}

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a device array does not convert implicitly; use .get()")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        if method != "__call__" or ufunc.__name__ not in UFUNCS or set(options) - {"out"}:
            return NotImplemented
        with np.errstate(all="ignore"):
            result = ufunc(*unwrap(inputs), **{name: unwrap(value) for name, value in options.items()})
        return options["out"][0] if options else ndarray(result)

    def __array_function__(self, function, types, args, options):
        name = function.__name__
        if name == "shape":
            return self.shape
        if name == "pad":
            args = args[0], tuple(args[1])
        return call(function, FUNCTIONS[name], *args, **options) if name in FUNCTIONS else NotImplemented

    def __getattr__(self, name):
        if name not in METHODS:
            raise AttributeError(name)
        return lambda *args, **options: call(getattr(unwrap(self), name), METHODS[name], *args, **options)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key):
        return self._view(self._values[self._key(key)])

    def __setitem__(self, key, value):
        key = self._key(key)
        if np.ndim(unwrap(value)) > np.ndim(self._values[key]):
            raise ValueError("the value has too many axes")
        unwrap(self)[key] = unwrap(value)

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    def transpose(self, *axes):
        return self._view(self._values.transpose(*axes))

    @property
    def T(self):
        return self.transpose()

    def get(self):
        self.machine.events.append(("download", self.size))
        return self._values.copy()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def _view(self, values):
        return ndarray(values, self.device.id)

    def _key(self, key):
        """To select by a mask, CuPy fetches the count."""
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, ndarray) and part.dtype == bool for part in parts):
            self.machine.events.append(("download", 1))
        return tuple(unwrap(part) for part in parts)


def unwrap(value):
    """An operand's values. It must be a scalar or on the current GPU."""
    if isinstance(value, ndarray):
        if value.device.id != value.machine.current:
            raise ValueError(f"an array of GPU {value.device.id} was used on GPU {value.machine.current}")
        return value._values
    if isinstance(value, np.ndarray) or (isinstance(value, list) and not isinstance(value[0], ndarray)):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(map(unwrap, value)) if isinstance(value, list | tuple) else value


def call(function, parameters, *args, **options):
    if len(args) > len(parameters.split()) or set(options) - set(parameters.split()):
        raise TypeError(f"the stand-in's {function.__name__} takes only ({parameters})")
    return ndarray(function(*unwrap(args), **{name: unwrap(value) for name, value in options.items()}))

"""Which stored values are missing, by a nodata value or by CF's attributes.

A scene has one nodata value. Where a source has several, or a valid range, reading turns every
missing value into that one.

Limits are in stored units, but floating-point limits on scaled integers are physical if they then
fit the type. NetCDF without ``_FillValue`` has netCDF's default fill, except for bytes. A store's
own fill value counts unless it is 0, which counts only in zarr 2 with named dimensions, as in
xarray.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.errors import warn

#: A band with fewer values than this share of the typical band's is mostly nodata.
LEAST_PRESENCE = 0.5


_NODATA_NAMES = ("_fillvalue", "missing_value", "data_ignore_value", "nodata")
_RANGE_NAMES = ("valid_range", "valid_min", "valid_max")
#: In lower case. They no longer hold once the values are decoded.
NODATA_ATTRIBUTES = (*_NODATA_NAMES, *_RANGE_NAMES, "_unsigned")

_SAMPLED_VALUES, _LEAST_DISTINCT = 10_000, 20

# What netCDF leaves where nothing was written. Bytes have one too, which readers are to ignore.
_DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
}


def storable_nodata(nodata: Any, dtype: np.dtype[Any]) -> Any:
    """`nodata` as a scalar of `dtype`, or None if no stored value can equal it."""
    if nodata is None:
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        # Headers print the largest float32 with too few digits to read back as itself.
        if abs(abs(float(nodata)) / largest - 1) < 1e-5:
            return dtype.type(np.copysign(largest, nodata))
        return None if largest < abs(float(nodata)) < np.inf else dtype.type(nodata)
    limits = np.iinfo(dtype)
    fits = np.isfinite(float(nodata)) and nodata == int(nodata)
    return dtype.type(nodata) if fits and limits.min <= int(nodata) <= limits.max else None


def measured(values: NDArray, nodata: Any) -> NDArray:
    """True for each value that is finite and not `nodata`."""
    present = np.isfinite(values)
    if nodata is not None:
        present &= values != nodata
    return present


@dataclass(frozen=True)
class NodataRule:
    dtype: np.dtype[Any]  #: native, and with the sign that is meant
    missing: tuple[Any, ...] = ()
    low: Any = None  #: the least valid value, if that excludes any
    high: Any = None
    origins: tuple[str, ...] = ()  #: what says so, in words

    @classmethod
    def of(cls, stored: np.dtype[Any], attributes: Mapping[Any, Any], fill: Any = None) -> Self:
        """`fill` is what the format itself puts where nothing was written."""
        spelt = {str(name).lower(): str(name) for name in attributes}
        stated = {str(name).lower(): value for name, value in attributes.items()}
        dtype = _meant_dtype(stored, stated.get("_unsigned"))
        numbers = {
            name: [_as_meant(n, stored, dtype) for n in _numbers(stated.get(name))]
            for name in (*_NODATA_NAMES, *_RANGE_NAMES)
        }
        origins = [f"the attribute {spelt[name]}" for name in numbers if numbers[name]]
        listed = [number for name in _NODATA_NAMES for number in numbers[name]]
        if fill is not None and dtype.kind == stored.kind and fill not in listed:
            listed.append(fill)
            origins.append("the format's fill value")
        missing = [n for n in (storable_nodata(n, dtype) for n in listed) if n is not None]
        # NaN is missing in any case, so a number makes the better nodata.
        missing = [n for n in missing if np.isfinite(n)] or missing[:1]
        limits = _limits(numbers, dtype, stated)
        return cls(dtype, tuple(dict.fromkeys(missing)), *limits, tuple(origins))

    @property
    def has_range(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def nodata(self) -> Any:
        if self.missing or not self.has_range:
            return next(iter(self.missing), None)
        if self.dtype.kind == "f":
            return self.dtype.type(np.nan)
        limits = np.iinfo(self.dtype)
        return self.dtype.type(limits.max if self.low is None else limits.min)

    def changes(self, dtype: np.dtype[Any], nodata: Any) -> bool:
        """Whether any value must be replaced to give a scene of this dtype and nodata."""
        others = [n for n in self.missing if n != nodata and np.isfinite(n)]
        return dtype != self.dtype or self.has_range or bool(others)

    def is_missing(self, values: NDArray) -> NDArray:
        is_missing_value = np.zeros_like(values, bool)
        for value in self.missing:
            is_missing_value |= values == value
        if self.low is not None:
            is_missing_value |= values < self.low
        if self.high is not None:
            is_missing_value |= values > self.high
        return is_missing_value

    def decode(self, stored: NDArray, dtype: np.dtype[Any], nodata: Any) -> NDArray:
        values = stored.astype(self.dtype, copy=False)  # A change of sign keeps the bits.
        if not self.changes(dtype, nodata):
            return values
        decoded = values.astype(dtype)
        if nodata is not None:
            decoded[self.is_missing(values)] = nodata
        return decoded


def default_fill(dtype: np.dtype[Any], attributes: Mapping[Any, Any]) -> Any:
    """netCDF's, for a variable that states no other."""
    return None if "_FillValue" in attributes else _DEFAULT_FILLS.get(dtype.str[1:])


def common_nodata(rules: Sequence[NodataRule]) -> tuple[np.dtype[Any], Any]:
    """A dtype for all these parts of a scene, and a nodata that is a measurement in none."""
    dtype = np.result_type(*(rule.dtype for rule in rules))
    first, *rest = (rule.nodata for rule in rules)
    if all(nodata == first for nodata in rest) or len(rules) == 1:
        return dtype, None if first is None else dtype.type(first)
    if dtype.kind != "f":
        dtype = np.dtype(f"i{2 * dtype.itemsize}" if dtype.itemsize < 4 else "f8")
    return dtype, dtype.type(np.nan if dtype.kind == "f" else np.iinfo(dtype).min)


def decode_lazily(
    values: da.Array, rule: NodataRule, dtype: np.dtype[Any], nodata: Any
) -> da.Array:
    if values.dtype.kind == rule.dtype.kind and not rule.changes(dtype, nodata):
        return values
    decode = partial(rule.decode, dtype=dtype, nodata=nodata)
    return values.map_blocks(decode, meta=np.empty((0,) * values.ndim, dtype))


def finish_decoding(
    values: da.Array, attributes: Mapping[Any, Any], encoding: Mapping[Any, Any]
) -> tuple[da.Array, NodataRule]:
    """The values of a user's DataArray, and what is left to do to them.

    xarray unpacks values and masks those that are listed, but applies neither a valid range, which
    stays in packed units, nor netCDF's default fill.
    """
    stored, both = np.dtype(encoding.get("dtype", values.dtype)), {**encoding, **attributes}
    fill = default_fill(stored, both) if "dtype" in encoding else None
    if "original_shape" not in encoding and not str(encoding.get("source")).endswith(".nc"):
        # Perhaps not from netCDF: then only the floats' default is surely no measurement.
        if fill is not None and stored.kind == "f" and values.dtype == stored:
            mask = partial(_mask_unpacked, NodataRule.of(stored, {}, fill), 1, 0)
            values = values.map_blocks(mask, meta=values._meta)
        fill = None
    is_unpacked = "scale_factor" in encoding or "add_offset" in encoding
    if values.dtype.kind != "f" or (stored.kind == "f" and not is_unpacked):
        if _is_range_stale(values.dtype, attributes) or _is_range_missed(
            values, attributes, encoding
        ):
            attributes = _without(attributes, _RANGE_NAMES)
        if "_Unsigned" in encoding and stored.kind != values.dtype.kind:
            meant = NodataRule.of(stored, {**attributes, "_Unsigned": encoding["_Unsigned"]})
            return values, replace(meant, dtype=values.dtype)
        return values, NodataRule.of(values.dtype, attributes, fill)
    packed = NodataRule.of(stored, _without(both, _NODATA_NAMES), fill)
    if packed.missing or packed.has_range:
        packing = packing_of(encoding)
        values = values.map_blocks(partial(_mask_unpacked, packed, *packing), meta=values._meta)
    return values, NodataRule.of(values.dtype, _without(attributes, _RANGE_NAMES))


def _is_range_stale(dtype: np.dtype[Any], attributes: Mapping[Any, Any]) -> bool:
    """Short integers bound packed values, and arithmetic on a DataArray forgets the packing."""
    kinds = [np.asarray(attributes[name]).dtype for name in _RANGE_NAMES if name in attributes]
    is_stale = dtype.kind == "f" and any(k.kind in "iu" and k.itemsize <= 2 for k in kinds)
    if is_stale:
        warn(
            "The valid range is that of packed integers, which these values no longer are, and "
            "was ignored; to apply it, open the file with dbs.open_scene."
        )
    return is_stale


def _is_range_missed(
    values: da.Array, attributes: Mapping[Any, Any], encoding: Mapping[Any, Any]
) -> bool:
    """Arithmetic drops the encoding and keeps the range. Then one chunk shows if it still holds."""
    if "dtype" in encoding or not any(name in attributes for name in _RANGE_NAMES):
        return False
    rule = NodataRule.of(values.dtype, attributes)
    chunk = np.asarray(values.blocks[tuple(count // 2 for count in values.numblocks)])
    sample = chunk.flat[:: max(1, chunk.size // _SAMPLED_VALUES)]
    # Counting each value once keeps any fill from deciding.
    distinct = np.unique(sample[np.isfinite(sample)])
    is_missed = len(distinct) > _LEAST_DISTINCT and bool(rule.is_missing(distinct).mean() > 0.5)
    if is_missed:
        warn("Most values lie outside their valid range, as after arithmetic, so it was ignored.")
    return is_missed


def _mask_unpacked(packed: NodataRule, scale: float, offset: float, values: NDArray) -> NDArray:
    stored = (values.astype(np.float64) - offset) / scale
    stored = stored.astype(packed.dtype) if packed.dtype.kind == "f" else np.round(stored)
    return np.where(packed.is_missing(stored), values.dtype.type(np.nan), values)


def _without(attributes: Mapping[Any, Any], names: Sequence[str]) -> dict[Any, Any]:
    return {name: value for name, value in attributes.items() if str(name).lower() not in names}


def packing_of(attributes: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(attributes.get(name)) for name in ("scale_factor", "add_offset"))
    return scale[0] if scale and scale[0] else 1, offset[0] if offset else 0


def _numbers(value: Any) -> list[Any]:
    """Those of an attribute, which some programs write as text."""
    items = [] if value is None else np.ravel(value).tolist()
    try:
        if items and isinstance(items[0], str):
            return [
                float(n) for text in items for n in text.strip("{}[]").replace(",", " ").split()
            ]
    except ValueError:
        return []
    return [item for item in items if isinstance(item, int | float)]


def _meant_dtype(stored: np.dtype[Any], unsigned: Any) -> np.dtype[Any]:
    text = unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)
    kind = {"true": "u", "false": "i"}.get(text.lower()) if stored.kind in "iu" else None
    kind = "u" if stored.kind == "b" else kind
    return np.dtype(f"{kind or stored.kind}{stored.itemsize}")


def _as_meant(number: Any, stored: np.dtype[Any], meant: np.dtype[Any]) -> Any:
    """An attribute has the stored sign, like the values."""
    if stored.kind == meant.kind or storable_nodata(number, stored) is None:
        return number
    return np.array(number, stored).astype(meant).item()


def _limits(
    numbers: Mapping[str, list[Any]], dtype: np.dtype[Any], attributes: Mapping[str, Any]
) -> tuple[Any, Any]:
    low, high = (next(iter(numbers[name]), None) for name in ("valid_min", "valid_max"))
    if len(numbers["valid_range"]) == 2:
        low, high = numbers["valid_range"]
    if low is not None and high is not None and low >= high:
        warn(f"The valid range, {low:g} to {high:g}, holds no values and was ignored.")
        return None, None
    if dtype.kind == "f":
        return storable_nodata(low, dtype), storable_nodata(high, dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    # Real limits on packed integers are in physical units, if they can be.
    scale, offset = packing_of(attributes)
    packed = [np.round((n - offset) / scale) if isinstance(n, float) else n for n in (low, high)]
    is_real = isinstance(low, float) or isinstance(high, float)
    if is_real and all(n is None or 2 * least - most <= n <= 2 * most for n in packed):
        low, high = packed if scale > 0 else packed[::-1]
    return (
        low if low is not None and low > least else None,
        high if high is not None and high < most else None,
    )

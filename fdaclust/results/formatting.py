"""Numbers and tables as a summary prints them."""

import numpy as np
import pandas as pd

from fdaclust.results.render import Table


def coefficient_table(title: str, table: pd.DataFrame) -> Table:
    unknown = table["error"].isna()
    columns = {
        "Estimate": aligned(table["estimate"].mask(unknown), table["error"]),
        "Std. Error": aligned(table["error"], table["error"]),
        "z value": [fixed_point(z, 2) for z in table["z"]],
        "Pr(>|z|)": [p_value(p) for p in table["p"]],
        "": list(table["stars"]),
    }
    for name in {"odds_ratio", "rate_ratio", "hazard_ratio"} & set(table):
        columns[name.replace("_", " ").capitalize()] = list(
            map(_ratio, table[name].mask(unknown))
        )
    if "hazard_ratio" in table:
        limits = zip(*(map(_ratio, table[side]) for side in ("lower", "upper")), strict=True)
        columns["95% interval"] = [low and f"{low}-{high}" for low, high in limits]
    return text_table(title, table.index, columns)


def text_table(title: str, names: pd.Index | list[str], columns: dict[str, list[str]]) -> Table:
    rows = list(zip(map(str, names), *columns.values(), strict=True))
    return Table(title, ["", *columns], rows)


def aligned(values: pd.Series, errors: pd.Series | None = None) -> list[str]:
    """A column with aligned decimals, enough for three digits of the smallest error."""
    scale = values / 10 if errors is None or errors.isna().all() else errors
    sizes = np.abs(scale[np.isfinite(scale) & (scale != 0)])
    decimals = max(2 - int(np.floor(np.log10(sizes.min()))), 0) if len(sizes) else 3
    if decimals > 7 or values.abs().max() >= 1e8:
        return [f"{x:.3e}" if np.isfinite(x) else "NA" for x in values]
    return [fixed_point(x, decimals) for x in values]


def fixed_point(x: float, decimals: int) -> str:
    if not np.isfinite(x):
        return "NA"
    return f"{x:z.{decimals}f}" if abs(x) < 1e8 else f"{x:.2e}"


def _ratio(x: float) -> str:
    if not np.isfinite(x):
        return ""
    return f"{x:.3f}" if 0.01 <= x < 1e4 else f"{x:.2e}"


def p_value(p: float) -> str:
    if np.isnan(p):
        return "NA"
    return "<2e-16" if p < 2e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"

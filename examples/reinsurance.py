"""
Pricing reinsurance
===================

Prices treaties on two dependent lines of claims, from a CSV or from simulated claims.
"""

import argparse
import codecs
import io
import pathlib
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxevt as evt
from jaxevt import copulas


def read_claims(path, columns, decimal, encoding):
    raw = path.read_bytes()
    marked = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        lines = raw.decode(encoding or ("utf-16" if marked else "utf-8-sig")).splitlines()
    except UnicodeDecodeError as error:
        raise ValueError("it is not UTF-8: pass --encoding, such as cp1252") from error
    wanted = [name.strip().lower() for name in columns]
    headers = [
        (number, separator)
        for number, line in enumerate(lines[:50])
        for separator in ",;\t|"
        if set(wanted) <= {cell.strip(' "').lower() for cell in line.split(separator)}
    ]
    if not headers:
        raise ValueError(f"no header has the columns {columns}: name two with --columns")
    start, separator = headers[0]
    text = io.StringIO("\n".join(lines[start:]))
    table = pd.read_csv(
        text, sep=separator, header=None, dtype=str, skipinitialspace=True, skip_blank_lines=False
    )
    table = table.map(str.strip, na_action="ignore").replace("", None)
    names = list(table.iloc[0].str.lower())
    cells = table.iloc[1:].dropna(how="all")[[names.index(name) for name in wanted]]
    swapped = cells.map(lambda cell: cell.translate(str.maketrans(",.", ".,")), na_action="ignore")
    claims = (cells if decimal == "." else swapped).apply(pd.to_numeric, errors="coerce")
    for row, column in np.argwhere(~(claims >= 0))[:1]:
        raise ValueError(
            f"line {start + cells.index[row] + 1} has {cells.iat[row, column]!r} for "
            f"{columns[column]}: claims must be plain numbers, with 0 for no loss (see --decimal)"
        )
    claims = claims.to_numpy(float)
    if len(claims) == 0:
        raise ValueError("there are no claims below the header")
    if len(claims) > 2 and np.allclose(claims[-1], claims[:-1].sum(axis=0), rtol=1e-3):
        raise ValueError(f"line {start + cells.index[-1] + 1} is the total of the rest: remove it")
    return claims


def simulated_claims():
    u = copulas.Logistic(0.7).sample(0, (2000,))
    return np.maximum(evt.GPD(-np.array([0.1, 0.3]), np.array([1.2, 1.0]), 0.35).ppf(u), 0)


def price(claims, per_year, years, replicates):
    k, families = len(claims) // 10, (copulas.Logistic, copulas.HuslerReiss)
    fits = [
        evt.fit_bivariate_gpd(claims, family=family, k=k, per_year=per_year) for family in families
    ]
    fit = min(fits, key=lambda fit: np.nan_to_num(fit.aic, nan=np.inf))
    print(f"{len(claims):,} claims; zeros by line: {np.sum(claims == 0, axis=0)}\n{fit.summary()}")
    totals = claims.sum(axis=1)
    scales = {"excess_of_loss": np.quantile(totals, 0.99), "stop_loss": per_year * totals.mean()}
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for (treaty, scale), panel in zip(scales.items(), panels, strict=True):
        retention = (scale * np.array([1, 1.25, 1.5])).round(1)
        premium = evt.risk.treaty_premium(
            fit,
            retention=retention,
            limit=2 * scale,
            treaty=treaty,
            years=years,
            replicates=replicates,
        )
        error = "error, with that of the fit" if replicates else "Monte Carlo error alone"
        print(f"\n{treaty}, limit {2 * scale:.1f}: yearly premium and its {error}")
        print(premium.to_frame().round(2))
        panel.errorbar(retention, premium.value, 2 * premium.se, marker="o", capsize=3)
        panel.set(title=treaty, xlabel="Retention", ylabel="Yearly premium ± 2 errors")
    pathlib.Path("output").mkdir(exist_ok=True)
    figure.savefig("output/reinsurance.png")
    print("\nThe figure of both is output/reinsurance.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.rpartition("=")[2])
    parser.add_argument("csv", nargs="?", type=pathlib.Path, help="one row for each claim")
    parser.add_argument("--columns", nargs=2, default=["Building", "Contents"])
    parser.add_argument("--decimal", choices=[".", ","], default=".")
    parser.add_argument("--encoding")
    parser.add_argument("--per-year", type=float, default=197, help="mean claims a year")
    parser.add_argument("--years", type=int, default=20_000, help="years to simulate")
    parser.add_argument("--replicates", type=int, default=50, help="refits for the error, or 0")
    parser.add_argument("--quick", action="store_true", help="no refits")
    given = parser.parse_args()
    if given.quick:
        given.replicates = 0
    jax.config.update("jax_enable_x64", True)
    if given.csv is None:
        print("No CSV was given, so these claims are simulated.")
    try:
        claims = (
            read_claims(given.csv, given.columns, given.decimal, given.encoding)
            if given.csv
            else simulated_claims()
        )
        price(claims, given.per_year, given.years, given.replicates or None)
    except (OSError, ValueError, LookupError) as error:
        sys.exit(f"Cannot price {given.csv}: {error}")

"""Public series, from the folder in PYMC_KLCP_DATA or else from their pinned commits."""

import functools
import hashlib
import os
from pathlib import Path

import pandas as pd
import pooch

_COLLECTIONS = {
    "NAB": "numenta/NAB/ea702d75cc2258d9d7dd35ca8e5e2539d71f3140/data",
    "Rdatasets": "vincentarelbundock/Rdatasets/1dcc2bf5f955cc1224a3e1307256e1fe86b68dae/csv",
}
_TCPD = "alan-turing-institute/TCPD/83b3039b5c67eaf21a720e3eac4ffdade3fb421c"


def _downloaded(origin: str) -> Path:
    url = f"https://raw.githubusercontent.com/{origin}"
    return Path(pooch.retrieve(url, None, path=pooch.os_cache("pymc-klcp") / "benchmarks"))


def _from_r(origin: str) -> pd.DataFrame:
    import rdata

    [table] = rdata.read_rda(_downloaded(origin)).values()
    table = table.rename(columns={"period": "date"})
    return table.assign(date=pd.to_datetime(table["date"], unit="D")).set_index("date")


def _puerto_rico() -> pd.DataFrame:
    """Acosta and Irizarry's daily counts, summed over age and sex."""
    origin = "rafalab/excessmort/35019c564cd952e6e060462600922b5edb966694/data"
    table = _from_r(f"{origin}/puerto_rico_counts.rda").rename(columns={"outcome": "deaths"})
    return table.groupby("date")[["deaths", "population"]].sum().round()["2002":"2017"]


def _campylobacter() -> pd.DataFrame:
    table = _from_r("cran/surveillance/75d7e2a6f44a97a322597fa90741938454a69c3f/data/campyDE.RData")
    table = table.rename(columns={"case": "cases", "newyears": "new_year"})
    return table[["cases", "new_year", "christmas"]].astype(int)


def _hospitals() -> pd.DataFrame:
    """Major emergency departments of the English trusts that reported in all 36 months."""
    origin = "nhs-r-community/NHSRdatasets/7fe35a54a3aa380ad6008d872ae465d092aa11b0/data"
    table = _from_r(f"{origin}/ae_attendances.rda").astype({"org_code": str, "type": str})
    table = table[table["type"] == "1"].rename(columns={"org_code": "trust"})
    return table.groupby("trust").filter(lambda own: len(own) == 36).sort_values(["date", "trust"])


def _cpu(name: str) -> pd.DataFrame:
    origin = f"{_COLLECTIONS['NAB']}/realAWSCloudwatch/{name}.csv"
    return pd.read_csv(_downloaded(origin), index_col=0, parse_dates=True)


# Each with the column that is observed, and a digest of its values.
_SERIES = {
    "puerto_rico_deaths": (_puerto_rico, "deaths", "f86b92cff07fe3df"),
    "campylobacter_germany": (_campylobacter, "cases", "f17da5e8d20e3973"),
    "nhs_emergency": (_hospitals, "admissions", "2fc72c8be4a1cea8"),
    "database_cpu": (lambda: _cpu("rds_cpu_utilization_cc0c53"), "value", "c1b7ee2326711e62"),
    "server_cpu": (lambda: _cpu("ec2_cpu_utilization_825cc2"), "value", "4fab6382b5063bb0"),
}


def digest(values: pd.Series) -> str:
    return hashlib.sha256(" ".join(f"{each:.3f}" for each in values).encode()).hexdigest()[:16]


@functools.cache
def series(name: str) -> pd.DataFrame:
    download, column, expected = _SERIES[name]
    if folder := os.environ.get("PYMC_KLCP_DATA"):
        table = pd.read_csv(Path(folder, "field", f"{name}.csv"), index_col=0, parse_dates=True)
    else:
        table = download()
    if digest(table[column]) != expected:
        raise ValueError(f"{name} does not hold the values that the figures were measured on.")
    return table


def published(collection: str, name: str) -> Path:
    if folder := os.environ.get("PYMC_KLCP_DATA"):
        return Path(folder, "corpus", "published", collection, f"{name}.csv")
    return _downloaded(f"{_COLLECTIONS[collection]}/{name}.csv")


def annotated(names: list[str]) -> tuple[Path, dict[str, Path]]:
    """The annotations of the Turing Change Point Dataset, and these of its series."""
    paths = ["annotations.json", *(f"datasets/{name}/{name}.json" for name in names)]
    folder = os.environ.get("PYMC_KLCP_DATA")
    first, *rest = (
        Path(folder, "tcpd", p) if folder else _downloaded(f"{_TCPD}/{p}") for p in paths
    )
    return first, dict(zip(names, rest, strict=True))

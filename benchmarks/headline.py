"""The README's table, but for its row on references. It needs the extra `benchmark` and the folder `shared`."""

import logging
import warnings
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import cell_types, domains, programs
from benchmarks.common import argument_parser, print_table
from benchmarks.jobs import whole_analysis

Row = tuple[str, str, str]


def published_programs() -> list[Row]:
    """Within the types of two tumours, beside Leiden's markers and cNMF."""
    rows = (programs.real_tissues(name, programs.TUMOURS, with_halves=False) for name in ("programs", "leiden", "cnmf"))
    ours, *peers = (pd.DataFrame(own)[["programs", "recovered", "foreign"]].sum() for own in rows)
    best = max(peers, key=lambda peer: peer["recovered"])
    foreign = (f"{own['foreign']} of {own['programs']}" for own in (ours, best))
    return [
        ("published programs recovered", str(ours["recovered"]), str(best["recovered"])),
        ("programs with another lineage's markers", *foreign),
    ]


def simulated_types(n_runs: int) -> list[Row]:
    """Edges within types, beside fitting each type alone."""
    jobs = list(product(cell_types.SETTINGS, cell_types.SEEDS))[:n_runs]
    runs = pd.DataFrame(row for job in jobs for row in cell_types.simulated_networks(*job))
    means = runs.groupby("method").mean(numeric_only=True).loc[list(cell_types.METHODS[:2])]
    return [(name, *(f"{share:.0%}" for share in means[name])) for name in ("outside the modules", "power")]


def annotated_sections(tissue: str, n_seeds: int) -> list[Row]:
    """The mean ARI of a tissue's sections, beside the best of the peers."""
    sections = [name for name in domains.SECTIONS + domains.COARSE_SECTIONS if name.startswith(tissue)]

    def mean_ari(method: str, seeds: range) -> float:
        return np.mean([domains.measure(section, method, seed)["ari"] for section, seed in product(sections, seeds)])

    peer = max(mean_ari(method, range(n_seeds)) for method in domains.BASELINES + domains.BANKSY)
    return [(f"ARI on {tissue}", f"{mean_ari('stmn', range(1)):.2f}", f"{peer:.2f}")]


def main() -> None:
    """Print the table."""
    is_quick = argument_parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    n_runs, n_seeds = (1, 1) if is_quick else (6, 5)
    ((_, _, *times),) = whole_analysis("xenium_mouse_brain").values()
    rows = [
        *([] if is_quick else published_programs()),
        *simulated_types(n_runs),
        *annotated_sections("starmap_mpfc", n_seeds),
        *annotated_sections("st_her2_breast", n_seeds),
        ("seconds of the whole analysis", *(f"{seconds:.1f}" for seconds in times)),
    ]
    print_table("Headline figures", pd.DataFrame(rows, columns=["measure", "stmn", "peer"]))


if __name__ == "__main__":
    main()

"""Each kind of result, declared once. Storing, staleness, the command's tables and the report's methods follow.

Nothing slow is imported here, so the command knows the names of its files before it loads any library.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from stmn._notes import count

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    import pandas as pd

TYPE_COMPARISON_KEY = "stmn_cell_type_comparison"
"""Where `tl.analyze` stores its comparison of the types' shares."""


@dataclass(frozen=True)
class Table:
    """A file `<name>.csv` of `stmn run`."""

    name: str
    description: str
    summary: Callable[[pd.DataFrame], str] | None = None
    """Its line in the command's summary."""
    getter: str | None = None
    """The function of `get` that makes it, if that is not `name`."""
    rows: Literal["significant", "all", "by type", "cells"] = "significant"
    """`"by type"` calls the getter for each type with a network. `"cells"` are each cell's label, from no getter."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further keywords for the getter."""
    when: Callable[[Mapping[str, Any]], bool] = lambda _: True
    """Whether there is such a table, from `uns`."""


@dataclass(frozen=True)
class Kind:
    """What one tool stores."""

    name: str
    """That of the function in `tl`. It is stored."""
    key: str
    """The default `key_added`."""
    methods: Callable[[Mapping[str, Any]], str]
    """Its sentences in the report's methods, from the stored parameters."""
    tables: tuple[Table, ...] = ()
    inputs: tuple[str, ...] = ()
    """The parameters that name columns of `obs`. The result goes when a tool replaces one of these columns, and its
    tables follow when their labels are renamed."""
    replaces: str | None = None
    """Another kind whose result may be replaced by this one's, and the reverse."""

    @property
    def role(self) -> str:
        """What kinds that replace each other have in common."""
        return self.replaces or self.name

    @property
    def is_comparison(self) -> bool:
        """A report shows every comparison, and one result of each other role."""
        return self.name.startswith("compare_")


def _adjusted(params: Mapping[str, Any]) -> str:
    names = params.get("covariates", [])
    return f" Expression was adjusted for {', '.join(map(str, names))}." if len(names) else ""


def _replicate(params: Mapping[str, Any]) -> str:
    return params.get("replicate_key") or "sample"


def _design(params: Mapping[str, Any]) -> str:
    text = ", as a linear trend" if params.get("trend") else ""
    text += f", in interaction with {params['interaction']}" if params.get("interaction") else ""
    names = params.get("sample_covariates", [])
    return text + (f", adjusted for {', '.join(map(str, names))}" if len(names) else "")


def _further_tables(getter: str, what: str) -> tuple[Table, Table]:
    """Of the programs, and of the differences between conditions."""
    key = f"stmn_{getter}"
    return (
        Table(
            f"program_{getter}",
            f"the programs' {what}",
            getter=getter,
            options={"kind": "program"},
            when=lambda uns: "programs_key" in uns[key]["params"],
        ),
        Table(
            f"{getter}_difference",
            f"the {what} that differ between conditions",
            getter=getter,
            options={"differences": True},
            when=lambda uns: "differences" in uns[key],
        ),
    )


def _fit_methods(params: Mapping[str, Any]) -> str:
    inference = {"vi": "variational inference", "gibbs": "Gibbs sampling", "map": "its posterior mode"}
    prior = "a learned spatial kernel" if params["prior"] == "kernel" else "independence"
    text = (
        "The covariance between genes and the covariance between cells were estimated jointly by "
        f"{inference[params['method']]}, with each cell regressed on {params['n_neighbors']} neighbours (a Vecchia "
        f"approximation) and the cell covariance shrunk toward {prior}.{_adjusted(params)}"
    )
    if params.get("spatial_mean"):
        text += " For the network, each gene had a spatial mean of its own, so that anatomy does not make edges."
    if params["method"] == "map":
        return f"{text} Genes were taken as independent, so no network was estimated."
    return f"{text} Edges of the gene network are partial correlations that differ from zero."


def _domain_methods(params: Mapping[str, Any]) -> str:
    how = (
        "by k-means on eigenvectors of the Laplacian of the posterior cell correlations"
        if params["method"] == "laplacian"
        else f"by clustering the spatially smoothed scores of {params['n_components']} patterns of genes"
    )
    shared = params.get("shared_across") or []
    how += (
        f", with labels shared across {shared if isinstance(shared, str) else ' and '.join(shared)}" if shared else ""
    )
    how += " and relative to each group's own mean" if params.get("centered") else ""
    how += f", guided by the cells marked in '{params['guide']}'" if params.get("guide") else ""
    return (
        f"The tissue was divided into {count(params['n_domains'], 'spatial domain')} {how}. Marker genes were "
        "ranked by the standardised difference of their mean (Cohen's d) between a domain and all other cells."
    )


def _type_summary(types: pd.DataFrame) -> str:
    found = f"{count(types['n_edges'].sum(), 'edge')} and {count(types['n_modules'].sum(), 'module')}"
    return f"{found} within {count((types['left_out'] == '').sum(), 'cell type')}"


_DOMAINS = Table(
    "domains", "each cell's domain", lambda cells: count(cells.iloc[:, 1].nunique(), "domain"), rows="cells"
)
_NAMED_FROM = {
    None: "by their marker genes",
    "reference": "from a dissociated reference",
    "markers": "from lists of marker genes",
}
_CELL_TYPES = Table("cell_types", "each cell's type", rows="cells")

FIT = Kind(
    "fit",
    "stmn",
    _fit_methods,
    (Table("edges", "the gene network", lambda edges: f"{count(len(edges), 'edge')} among the fitted genes"),),
)
DOMAINS = Kind("spectral_domains", "stmn_domain", _domain_methods, (_DOMAINS,))
TRANSFER = Kind(
    "transfer_domains",
    "stmn_domain",
    lambda _: "Domain labels were transferred from a reference that had been fitted with stmn.",
    replaces=DOMAINS.name,
)
COEXPRESSION = Kind(
    "coexpression",
    "stmn_coexpression",
    lambda _: (
        "Co-expression beyond the fitted genes was estimated with a factor model, after whitening each gene with the "
        "fitted cell covariance."
    ),
    (Table("coexpression", "the strongest pairs among all genes"),),
    inputs=("cell_type_key",),
)
MODULES = Kind(
    "gene_modules",
    "stmn_module",
    lambda params: (
        "Gene modules are Louvain communities of the "
        f"{'co-expression graph' if params.get('use') == 'coexpression' else 'graph of partial and plain correlations'}"
        f" (resolution {params['resolution']:g})."
    ),
    (Table("modules", "the genes of each module", lambda genes: count(genes["module"].nunique(), "gene module")),),
)
CELL_TYPES = Kind(
    "cell_types",
    "stmn_cell_type",
    lambda params: (
        f"Cells were divided into {params['n_types']} types by a mixture model of their counts, and the types were "
        f"named {_NAMED_FROM[params.get('named_from')]}. Cells whose type could not be told got no label."
    ),
    (_CELL_TYPES,),
)
COMPOSITION = Kind(
    "deconvolve",
    "stmn_composition",
    lambda params: (
        f"Each spot's counts were modelled as a mixture of the {params['n_types']} cell types of a dissociated "
        "reference, with a factor and a background for each gene. The shares are of molecules, not of cells."
    ),
    (
        Table(
            "composition",
            "each type's share of each spot",
            lambda spots: f"the shares of {count(spots.shape[1] - 2, 'cell type')} in each spot",
            rows="all",
        ),
    ),
)
SPILLOVER = Kind(
    "spillover",
    "stmn_spillover",
    lambda _: (
        "To estimate spill-over, each cell's counts were modelled as a mixture of its own type, its neighbours and a "
        "background."
    ),
    (_CELL_TYPES, Table("spillover", "where each type's molecules came from")),
    inputs=("cell_type_key",),
)
PROGRAMS = Kind(
    "gene_programs",
    "stmn_gene_programs",
    lambda params: (
        "Candidate gene programs were the ends of varimax-rotated factors of the correlations between "
        f"{'the own genes of each cell type' if params.get('cell_type_key') else 'genes'}. Each was tested after "
        "whitening every gene with a spatial kernel, with a correction for the search over all sets of genes, and "
        f"again in each {_replicate(params)}. Programs and their genes were kept at a false discovery rate of 5%."
        f"{_adjusted(params)}"
    ),
    (
        Table("gene_programs", "the gene programs", lambda programs: count(len(programs), "gene program")),
        Table("program_genes", "the genes of each program"),
    ),
    inputs=("cell_type_key", "covariates", "replicate_key"),
)
NETWORKS = Kind(
    "cell_type_networks",
    "stmn_cell_type_networks",
    lambda params: (
        f"A network and its modules were fitted within each cell type with at least {params['min_cells']} cells, on "
        f"the genes whose molecules were mostly the type's own, and adjusted for spill-over.{_adjusted(params)}"
    ),
    (
        Table("cell_type_summary", "the markers of each type, and what was found in it", _type_summary, "cell_types"),
        Table("cell_type_edges", "the network within each type", getter="edges", rows="by type"),
        Table("cell_type_modules", "the modules within each type", getter="modules", rows="by type"),
        Table("cell_type_genes", "which genes are each type's own", rows="by type"),
    ),
    inputs=("cell_type_key", "covariates"),
)
EFFECTS = Kind(
    "neighbor_effects",
    "stmn_neighbor_effects",
    lambda params: (
        "Each type's own genes and modules were regressed on the share of every other type among a cell's nearest "
        f"neighbours, adjusted for spill-over and with errors that allow for spatial autocorrelation."
        f"{_adjusted(params)} Each {_replicate(params)} was one replicate."
    ),
    (
        Table(
            "neighbor_effects",
            "the genes that change beside another type",
            lambda effects: f"{count(len(effects), 'effect')} of neighbours",
        ),
        *_further_tables("neighbor_effects", "effects of neighbours"),
    ),
    inputs=("cell_type_key", "covariates", "replicate_key", "groupby"),
)
GRADIENTS = Kind(
    "gradients",
    "stmn_gradients",
    lambda params: (
        "Genes were regressed on steps and peaks of several widths along "
        + (f"the distance from {', '.join(params['labels'])}" if "labels" in params else params["along"])
        + ", by generalised least squares with each gene's own spatial covariance and errors over patches of tissue."
        + f"{_adjusted(params)} Each {_replicate(params)} was one replicate."
    ),
    (
        Table("gradients", "the genes that change along the axis", lambda rows: count(len(rows), "gradient")),
        *_further_tables("gradients", "gradients"),
    ),
    inputs=("along", "cell_type_key", "covariates", "replicate_key", "groupby"),
)
GENE_COMPARISON = Kind(
    "compare_genes",
    "stmn_gene_comparison",
    lambda params: (
        f"Counts were summed for each {_replicate(params)}, and genes were compared by {params['groupby']}"
        f"{_design(params)}. Their log ratios went into a weighted linear model, in which a replicate with both "
        "conditions was compared with itself, and each condition's variance was moderated over the genes."
    ),
    (
        Table(
            "gene_difference",
            "the genes that differ between conditions",
            lambda rows: f"{count(rows['gene'].nunique(), 'gene')} found to differ between groups",
        ),
        Table("comparison_design", "which test was made on which replicates, and what could not be tested"),
        Table(
            "program_difference",
            "the gene programs that differ between conditions",
            lambda rows: f"{count(rows['program'].nunique(), 'program')} found to differ between groups",
            getter="gene_difference",
            options={"kind": "program"},
            when=lambda uns: "programs" in uns["stmn_gene_comparison"],
        ),
    ),
    inputs=(
        "groupby",
        "within",
        "replicate_key",
        "library_key",
        "sample_covariates",
        "interaction",
        "program_type_key",
    ),
)
COMPARISON = Kind(
    "compare_networks",
    "stmn_comparison",
    lambda params: (
        f"A network was fitted for each {params['groupby']}, and each edge was tested for a difference, with a random "
        f"effect for each {_replicate(params)} where there were replicates."
    ),
    (
        Table(
            "network_difference",
            "the edges that differ between groups",
            lambda rows: f"{count(len(rows), 'difference')} in edges between groups",
        ),
    ),
    inputs=("groupby", "cell_type_key"),
)
DOMAIN_COMPARISON = Kind(
    "compare_domains",
    "stmn_domain_comparison",
    lambda params: (
        f"The domains' shares of the tissue and their module scores were compared by {params['groupby']}, with each "
        f"{_replicate(params)} as one replicate{_design(params)}."
    ),
    (
        Table("domain_difference", "how the domains differ between conditions", rows="all"),
        Table(
            "cell_type_difference",
            "how the types' shares differ between conditions",
            getter="domain_difference",
            rows="all",
            options={"comparison_key": TYPE_COMPARISON_KEY},
            when=lambda uns: TYPE_COMPARISON_KEY in uns,
        ),
    ),
    inputs=("groupby", "labels", "replicate_key", "library_key", "sample_covariates", "interaction"),
)

KINDS: dict[str, Kind] = {kind.name: kind for kind in list(globals().values()) if isinstance(kind, Kind)}
"""By name, in the order above, which is that of the command's summary and of the report's methods."""

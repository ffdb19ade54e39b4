"""Spatial domains."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from stmn._compute import Threads, progress_bar
from stmn._compute.per_sample import are_one_sided
from stmn._docs import doc_params
from stmn._domains.by_patterns import LEVELS, domains_by_patterns
from stmn._domains.guided import Marks
from stmn._domains.laplacian import domains_by_laplacian
from stmn._input.cells.labels import read_labels, read_restriction
from stmn._input.checks.arguments import check_choice, check_count
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.container import read_column
from stmn._input.genes.choice import AUTO
from stmn._kinds import DOMAINS, FIT
from stmn._notes import log
from stmn._store.colors import read_colors
from stmn._store.domains import DomainNames, confidence_column, domains_result
from stmn._store.fit import read_gene_fit
from stmn._store.records import result_keys
from stmn._study.call import Call
from stmn._study.domain_input import DomainInput
from stmn._study.fitted import read_cell_fit

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._domains.types import Domains
    from stmn._input.cells.labels import Restriction
    from stmn._input.genes.choice import GeneChoice
    from stmn._store.records import Result

_MOST_DOMAINS = _MOST_COMPONENTS = _MOST_STEPS = _MOST_GROUPS = 200
_NOTABLE_SHARE = 0.25  # of the cells, in samples of one colour. A small section may well lie in one region.
_CENTERED = (
    "The groups of `shared_across` differ throughout, so the domains are relative to each group's own mean: they show "
    "where it has more tumour or more stroma, say, and not how much it has. For absolute regions, use `guide`."
)
_NO_SIGNAL = (
    "The expression shows no spatial signal within samples beyond what noise would give, so these domains mean little. "
    "Check that the positions belong to these cells. If there are very few counts per cell, sum cells into larger bins."
)


@doc_params
@recording_warnings()
def spectral_domains(
    adata: AnnData | SpatialData,
    n_domains: int | Literal["coarse", "fine"] | None = None,
    *,
    method: Literal["programs", "laplacian"] = "programs",
    n_components: int | None = None,
    fit_key: str = "stmn",
    key_added: str = "stmn_domain",
    table_key: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    rng: int | np.random.Generator | None = 0,
    copy: bool = False,
    smoothing: float | Literal["auto"] = "auto",
    shared_across: str | Sequence[str] | None = None,
    restrict_to: tuple[str, Sequence[str]] | None = None,
    client: Client | None = None,
    guide: str | None = None,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    spatial_key: str | None = None,
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    use_raw: bool = False,
    mask_var: GeneChoice = AUTO,
) -> AnnData | None:
    """Divide the tissue into spatial domains.

    The default method needs no fit, and uses neither covariance of the matrix-normal model. If there is a fit, it says
    where the input is and which genes were chosen, and the effects of its covariates are taken out. Its cells must then
    be unchanged, and fitting again removes the domains. Naming other input here sets the fit aside.

    Parameters
    ----------
    adata
        Raw or log-normalised counts, or other values, with positions.
    n_domains
        How many domains to find, up to 200. `None` chooses the number from the data, and
        :func:`stmn.pl.domain_selection` shows why. No one number is right: `"coarse"` gives half as many, and `"fine"`
        twice as many.
    method
        `"programs"` finds *patterns*, the combinations of genes with the most spatial signal for their noise. It
        smooths their scores over neighbours, and clusters all samples together, so that a label means the same in each.

        `"laplacian"` is the paper's recipe, and needs :func:`stmn.tl.fit`: k-means on eigenvectors of the Laplacian of
        the posterior cell correlations. It clusters each sample on its own, so labels do not match between samples,
        and it agrees far less with annotated tissue.
    n_components
        How many patterns or eigenvectors to cluster, up to 200 and as far as the genes or cells allow. `None` takes
        up to 30 patterns, of which the weak ones count for little, or the eigenvectors up to the elbow.
    $fit_key
    key_added
        The name of the labels, and the start of the other names below. The embedding of another key than the default
        goes to `obsm[f"X_{key_added}"]`.
    $table_key
    $n_jobs
    $progress
    rng
        A seed or a generator, for the k-means of `"laplacian"`. `"programs"` needs none.
    $copy
    smoothing
        How many times each cell is averaged with its 15 or so neighbours, from 0, for not at all, to 200. A fraction
        of a step reaches less far. More gives smoother borders and wipes out thin layers. `"auto"` reads it from the
        data: about 0.2 for large spots, and 2 to 4 for single cells. The value used is in `uns[key_added]["params"]`.
    shared_across
        A column of `obs`, such as the patient or the condition, whose groups are to get the same label for the same
        anatomy, or a list of such columns. Without it, each patient's tumour is a domain, and a layer that responds
        strongly to a treatment becomes two. If the groups are alike on the whole, a region that only one of them has
        keeps its own label. If they differ throughout, as tumours do, only the patterns that they share are kept,
        relative to each group's own mean. The domains' shares then differ less than those of the true regions.
    restrict_to
        A column of `obs` and a list of its labels, as in :func:`scanpy.tl.leiden`. Only those cells are divided, by
        patterns of their own, into `n_domains` parts named like `"2,0"` and `"2,1"`. The other cells keep their labels,
        and are zero in the embedding. The default `key_added` becomes `"stmn_domain_R"`.
    client
        A Dask client, whose workers read and label their own sections if the expression is in zarr or a Dask array:
        see :doc:`/scaling`. They leave out the embedding if the fit had `store_obsp=False`. With other data,
        `"laplacian"` or `restrict_to`, the work is done in this process.
    guide
        A column of `obs` in which a few cells have the name of their region, and all others are missing. The domains
        take these names, in every sample. Ten cells scattered over a region say much more than a stroke. If
        `n_domains` is above the number of names, the others are found from the data. Marks that the data contradict
        are reported and overruled. Mark next where the confidence is lowest.
    $library_key
    $layer
    $spatial_key
    $values
    $depth_key
    $use_raw
    mask_var
        The genes to use, as in :func:`stmn.tl.fit`. By default, those that were chosen for the fit or that
        `var["spatially_variable"]` marks, and else the 2,000 that vary most.

    Returns
    -------
    The copy if `copy`, and else nothing. These are set:

    `obs["stmn_domain"]` : categorical
        `"0"` for the largest domain, and so on.
    `obs["stmn_domain_confidence"]` : float
        From 0 to 1. It is low at borders, where domains are alike, and where another division that is nearly as good
        gives another label. Use it to rank cells: it is not the probability that an anatomist would agree.
    `obs["stmn_domain_contradicted"]` : bool
        With a `guide`, whether the cell's mark was overruled.
    `obsm["X_stmn"]` : array
        The embedding that was clustered, for `scanpy.pp.neighbors(adata, use_rep="X_stmn")`.
    `uns["stmn_domain"]`
        The settings, the loadings for :func:`stmn.get.programs`, the patterns and the classifier for
        :func:`stmn.tl.transfer_domains`, and the curves behind each choice.
    `uns["stmn_domain_colors"]`
        A colour for each domain.

    Warns
    -----
    UserWarning
        If the expression has no spatial signal. With `n_domains=None` there is then one domain. Also if the domains
        follow the samples or fill whole sections, or if some samples did not measure some genes, which are left out.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=800, n_genes=30)
    >>> stmn.tl.spectral_domains(adata, n_domains=3)
    >>> stmn.tl.spectral_domains(adata, n_domains=2, restrict_to=("stmn_domain", ["0"]))
    >>> list(adata.obs["stmn_domain_R"].cat.categories)
    ['0,0', '0,1', '1', '2']
    """
    key = f"{key_added}_R" if restrict_to is not None and key_added == DOMAINS.key else key_added
    call = Call.open(adata, table_key, DOMAINS, key, n_jobs=n_jobs, client=client, progress=progress, copy=copy)
    request = DomainRequest.read(
        call.adata, n_domains, shared_across, guide, method, n_components, smoothing, restrict_to, key
    )
    given = {"library_key": library_key, "layer": layer, "spatial_key": spatial_key, "depth_key": depth_key}
    named: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    named |= ({} if values == "auto" else {"values": values}) | ({"use_raw": True} if use_raw else {})
    return call.store(run_spectral_domains(call, replace(request, source=named, mask_var=mask_var), fit_key, rng))


@dataclass(frozen=True)
class DomainRequest:
    """The checked arguments of `spectral_domains`."""

    key: str
    params: dict[str, Any]
    n_domains: int | str | None
    n_components: int | None
    steps: float | None
    restriction: Restriction | None
    is_inside: np.ndarray
    groupings: list[np.ndarray]
    regions: np.ndarray | None
    region_names: pd.Index
    source: dict[str, Any] = field(default_factory=dict)
    """The input that the user named."""
    mask_var: GeneChoice = AUTO

    @classmethod
    def read(
        cls,
        adata: AnnData,
        n_domains: int | str | None,
        shared_across: str | Sequence[str] | None,
        guide: str | None,
        method: str = "programs",
        n_components: int | None = None,
        smoothing: object = "auto",
        restrict_to: object = None,
        key: str = DOMAINS.key,
    ) -> DomainRequest:
        """Refuse any mistake, before any work."""
        check_choice("method", method, ("programs", "laplacian"))
        steps = _read_smoothing(smoothing)
        if method == "laplacian" and any(own is not None for own in (steps, shared_across, restrict_to, guide)):
            msg = (
                "`smoothing`, `shared_across`, `restrict_to` and `guide` need `method='programs'`. Leave them out, or "
                "use that."
            )
            raise ValueError(msg)
        restriction = None if restrict_to is None else read_restriction(adata, restrict_to)
        is_inside = np.ones(adata.n_obs, dtype=bool) if restriction is None else restriction.is_inside
        _check_numbers(n_domains, n_components, int(is_inside.sum()))
        n_domains = n_domains if n_domains is None or isinstance(n_domains, str) else int(n_domains)  # not NumPy's
        if method == "laplacian" and isinstance(n_domains, str):
            msg = f"`n_domains={n_domains!r}` needs `method='programs'`. Give a number, or use that."
            raise ValueError(msg)
        columns: list[Any] = np.ravel(np.array(shared_across, dtype=object)).tolist()
        groups = [_read_groups(adata, column) for column in columns if column is not None]
        regions, names = (None, pd.Index([])) if guide is None else _read_guide(adata, guide, is_inside, n_domains, key)
        params = {
            "method": method,
            "shared_across": columns[0] if len(columns) == 1 else columns or None,
            "guide": guide,
        }
        return cls(key, params, n_domains, n_components, steps, restriction, is_inside, groups, regions, names)


def run_spectral_domains(
    call: Call, request: DomainRequest, fit_key: str = FIT.key, rng: int | np.random.Generator | None = 0
) -> list[Result]:
    """`spectral_domains`, up to storing."""
    adata, restriction, is_inside = call.adata, request.restriction, request.is_inside
    method, guide, generator = request.params["method"], request.params["guide"], np.random.default_rng(rng)
    data = _read_input(call, request, fit_key)
    fit, samples = data.fit, data.expression.samples

    with (
        Threads(call.n_jobs) as threads,
        progress_bar("Domains", total=len(data.sample_names), show=call.progress) as bar,
    ):
        if method == "programs":
            tissue, genes = data.tissue(threads)
            tissue = tissue if restriction is None else tissue.subset(is_inside, threads)
            regions = request.regions
            domains = domains_by_patterns(
                tissue,
                n_domains=request.n_domains,
                n_components=request.n_components,
                smoothing=request.steps,
                groupings=[groups[is_inside] for groups in request.groupings],
                marks=None if regions is None else Marks.of(regions, data.coordinates[is_inside], tissue.samples),
                with_embedding=fit is None or fit.settings.store_obsp or fit.expression.placement is None,
                threads=threads,
                bar=bar,
            )
        else:
            assert fit is not None
            assert not isinstance(request.n_domains, str)
            genes = fit.genes
            domains = domains_by_laplacian(
                fit.factor,
                fit.cell_order,
                samples,
                n_domains=request.n_domains,
                n_components=request.n_components,
                rng=generator,
                bar=bar,
            )
    if not domains.has_signal:
        warn(_NO_SIGNAL)

    n_found = int(domains.labels.max()) + 1
    names = DomainNames(
        _domain_names(request.region_names, n_found),
        genes,
        data.sample_names,
        {} if guide is None else read_colors(adata, guide),
    )
    if method == "programs" and restriction is None:
        _warn_if_following_samples(domains.labels, samples, data.sample_names, is_shared=bool(request.groupings))
    if domains.contradicted is not None and len(overruled := adata.obs_names[is_inside][domains.contradicted]):
        warn(
            f"The data contradict the marks of {first_few(overruled)}, which were overruled. "
            f"`adata.obs['{request.key}_contradicted']` has them all."
        )
    params = request.params | {"n_domains": n_found}
    if domains.is_centered:
        log(_CENTERED)
        params["centered"] = True
    params["smoothing"] = None if domains.model is None else domains.model.smoothing
    if restriction is not None:
        params["restrict_to"] = {"key": restriction.key, "labels": restriction.chosen}
        domains, names = _among_all_cells(adata, restriction, domains, names)
    if restriction is not None or (fit is not None and fit.source.covariates):
        domains = replace(domains, model=None)  # the classifier would not hold in other sections
    if fit is None:
        params |= {name: value for name, value in asdict(data.expression.source).items() if name != "covariates"}
    return [domains_result(request.key, None if fit is None else fit_key, domains, names, params)]


def _read_input(call: Call, request: DomainRequest, fit_key: str) -> DomainInput:
    """What the user names, and else the input of the domains that are divided further, or that of the fit."""
    is_laplacian = request.params["method"] == "laplacian"
    client = call.client if not is_laplacian and request.restriction is None else None
    divided = request.restriction.key if request.restriction else None
    if divided in result_keys(call.adata, DOMAINS) and "fit_key" not in call.adata.uns[divided]:
        call = call.reading(divided, **request.source)
    elif is_laplacian or fit_key != FIT.key or fit_key in call.adata.uns:
        fitted = read_gene_fit(call.adata, fit_key).source
        call = call.reading(fit_key, **request.source) if request.source else replace(call, source=fitted)
        if call.source == fitted and request.mask_var is AUTO:
            fit = read_cell_fit(call.dataset, fit_key, n_jobs=call.n_jobs, needs_obsp=is_laplacian, client=client)
            return DomainInput.of_fit(fit)
        if is_laplacian or fitted.covariates:
            what = "`method='laplacian'`" if is_laplacian else "Taking out the fit's covariates"
            msg = f"{what} needs the fit's own input. Leave out `mask_var`, `layer` and the like, or fit with them."
            raise ValueError(msg)
    else:
        call = call.reading(**request.source)
    return DomainInput.read(call, request.mask_var, client)


def _read_smoothing(smoothing: object) -> float | None:
    if isinstance(smoothing, str) and smoothing == "auto":
        return None
    if isinstance(smoothing, bool) or not isinstance(smoothing, Real) or not 0 <= float(smoothing) <= _MOST_STEPS:
        msg = f"`smoothing` must be 'auto' or a number from 0 to {_MOST_STEPS}, not {smoothing!r}."
        raise ValueError(msg)
    return float(smoothing)


def _check_numbers(n_domains: int | str | None, n_components: int | None, n_cells: int) -> None:
    if isinstance(n_domains, str) and n_domains not in LEVELS:
        msg = f"`n_domains` must be a whole number, 'coarse', 'fine' or `None`, not {n_domains!r}."
        raise TypeError(msg)
    if n_domains is not None and not isinstance(n_domains, str):
        check_count("n_domains", n_domains, least=1, most=_MOST_DOMAINS)
        if n_domains > n_cells:
            msg = f"`n_domains` is {n_domains}, but there are only {n_cells} cells. Ask for fewer domains."
            raise ValueError(msg)
    if n_components is not None:
        check_count("n_components", n_components, least=1, most=_MOST_COMPONENTS)


def can_share_domains(adata: AnnData, key: str) -> bool:
    """Whether `shared_across` would take this column."""
    groups, names = read_labels(adata, key, argument="shared_across", allow_missing=True)
    return len(names) <= _MOST_GROUPS and bool((groups >= 0).all())


def _read_groups(adata: AnnData, key: str) -> np.ndarray:
    groups, names = read_labels(adata, key, argument="shared_across")
    if len(names) > _MOST_GROUPS:
        msg = (
            f"`shared_across`: `adata.obs[{key!r}]` has {len(names):,} different values, and the limit is "
            f"{_MOST_GROUPS}. Name a column of groups, such as the patient or the condition."
        )
        raise ValueError(msg)
    return groups


def _read_guide(
    adata: AnnData, key: str, is_inside: np.ndarray, n_domains: int | str | None, key_added: str
) -> tuple[np.ndarray, pd.Index]:
    """The region of each cell that is to be divided, or -1, and the regions' names. Blank text is no mark."""
    codes, names = read_labels(adata, key, argument="guide", allow_missing=True)
    is_name = np.isin(np.arange(len(names)), codes[is_inside]) & ~names.str.strip().str.lower().isin(
        ["", "nan", "none", "<na>"]
    )
    most = n_domains if isinstance(n_domains, int) else _MOST_DOMAINS
    if not 0 < is_name.sum() <= most:
        msg = (
            f"`guide`: `adata.obs[{key!r}]` names {is_name.sum():,} regions, and must name from 1 to {most}. Give a "
            "few cells the name of their region, leave the others missing, and ask for at least as many `n_domains`."
        )
        raise ValueError(msg)
    if key == key_added:
        msg = (
            f"`guide` and `key_added` are both {key!r}, so the domains would replace the marks. Copy them to another "
            "column."
        )
        raise ValueError(msg)
    return np.append(np.where(is_name, np.cumsum(is_name) - 1, -1), -1)[codes[is_inside]], names[is_name]


def _domain_names(regions: pd.Index, n_domains: int) -> pd.Index:
    """The marked regions, and then numbers that none of them has for a name."""
    numbers = (str(number) for number in range(2 * n_domains) if str(number) not in regions)
    return pd.Index([*regions, *islice(numbers, n_domains - len(regions))])


def _warn_if_following_samples(labels: np.ndarray, samples: np.ndarray, names: pd.Index, *, is_shared: bool) -> None:
    """A domain that is a patient lies in one sample, or fills each of several."""
    is_one_sided, is_filled = are_one_sided(labels, samples), are_one_sided(samples, labels)
    if is_one_sided.mean() >= 0.5:
        finding = f"{is_one_sided.sum()} of the {len(is_one_sided)} domains lie almost wholly in one sample"
    elif is_filled[samples].mean() >= _NOTABLE_SHARE:
        finding = (
            f"One domain fills nearly all of {first_few(names[is_filled])} ({is_filled.sum()} of {len(names)} samples)"
        )
    else:
        return
    remedy = "" if is_shared else "name the column of patients or samples in `shared_across`, or "
    warn(
        f"{finding}, so the domains may tell patients or batches apart, and not regions. To find what the samples "
        f"share, {remedy}mark a few cells of each region in each sample for `guide`."
    )


def _among_all_cells(
    adata: AnnData, restriction: Restriction, parts: Domains, names: DomainNames
) -> tuple[Domains, DomainNames]:
    """The parts of the domains that were split, beside the other cells with their labels, confidence and colours."""
    labels, domain_names = restriction.split(parts.labels)
    confidence = np.ones(adata.n_obs)
    if (column := confidence_column(restriction.key)) in adata.obs.columns:
        confidence[:] = read_column(adata, "obs", column, argument="restrict_to")
    embedding = np.zeros((adata.n_obs, parts.embedding.shape[1]), dtype=np.float32)
    confidence[restriction.is_inside], embedding[restriction.is_inside] = parts.confidence, parts.embedding
    return (
        replace(
            parts,
            contradicted=None
            if parts.contradicted is None
            else np.isin(np.arange(adata.n_obs), np.flatnonzero(restriction.is_inside)[parts.contradicted]),
            labels=labels,
            confidence=confidence,
            embedding=embedding,
        ),
        replace(names, domains=domain_names, colors=read_colors(adata, restriction.key)),
    )

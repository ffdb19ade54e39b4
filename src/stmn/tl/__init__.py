"""Tools that fit the model and add results to an AnnData."""

from stmn.tl._analyze import analyze
from stmn.tl._cell_type_networks import cell_type_networks
from stmn.tl._cell_types import cell_types
from stmn.tl._coexpression import coexpression
from stmn.tl._compare_domains import compare_domains
from stmn.tl._compare_genes import compare_genes
from stmn.tl._compare_networks import compare_networks
from stmn.tl._deconvolve import deconvolve
from stmn.tl._fit import fit
from stmn.tl._gene_modules import gene_modules
from stmn.tl._gene_programs import gene_programs
from stmn.tl._gradients import gradients
from stmn.tl._neighbor_effects import neighbor_effects
from stmn.tl._spectral_domains import spectral_domains
from stmn.tl._spillover import spillover
from stmn.tl._transfer_domains import transfer_domains

__all__ = [
    "deconvolve",
    "analyze",
    "cell_type_networks",
    "cell_types",
    "coexpression",
    "compare_domains",
    "compare_genes",
    "compare_networks",
    "fit",
    "gene_modules",
    "gene_programs",
    "gradients",
    "neighbor_effects",
    "spectral_domains",
    "spillover",
    "transfer_domains",
]

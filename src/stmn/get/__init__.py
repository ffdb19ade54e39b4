"""Stored results as tables and graphs."""

from stmn.get._cell_correlation import cell_correlation
from stmn.get._cell_types import cell_type_genes, cell_types, composition, spillover
from stmn.get._coexpression import coexpression, partners
from stmn.get._comparison_design import comparison_design
from stmn.get._domain_difference import domain_difference
from stmn.get._domains import programs
from stmn.get._edges import edges, gene_network
from stmn.get._enrichment import enrichment
from stmn.get._fit import diagnostics, gene_correlation, kernel
from stmn.get._gene_difference import gene_difference
from stmn.get._gene_programs import gene_programs, program_genes, program_scores
from stmn.get._gradients import gradient_curves, gradients
from stmn.get._modules import modules
from stmn.get._neighbor_effects import neighbor_effects
from stmn.get._network_difference import network_difference

__all__ = [
    "composition",
    "cell_correlation",
    "cell_type_genes",
    "cell_types",
    "coexpression",
    "comparison_design",
    "diagnostics",
    "domain_difference",
    "edges",
    "enrichment",
    "gene_correlation",
    "gene_difference",
    "gene_network",
    "gene_programs",
    "gradient_curves",
    "gradients",
    "kernel",
    "modules",
    "neighbor_effects",
    "network_difference",
    "partners",
    "program_genes",
    "program_scores",
    "programs",
    "spillover",
]

"""Figures."""

from stmn.pl._composition import composition
from stmn.pl._distant_pairs import correlation_by_distance, distant_pairs
from stmn.pl._domain_difference import domain_difference
from stmn.pl._domain_selection import domain_selection
from stmn.pl._domains import domains
from stmn.pl._enrichment import enrichment
from stmn.pl._gene_correlation import gene_correlation, partners
from stmn.pl._gene_difference import gene_difference
from stmn.pl._gene_network import cell_type_networks, gene_network
from stmn.pl._gene_programs import gene_programs
from stmn.pl._gradients import gradients
from stmn.pl._neighbor_effects import neighbor_effects, spillover
from stmn.pl._network_difference import network_difference
from stmn.pl._report import report
from stmn.pl._score_rows import gene_modules, programs
from stmn.pl._trace import trace

__all__ = [
    "composition",
    "cell_type_networks",
    "correlation_by_distance",
    "distant_pairs",
    "domain_difference",
    "domain_selection",
    "domains",
    "enrichment",
    "gene_correlation",
    "gene_difference",
    "gene_modules",
    "gene_network",
    "gene_programs",
    "gradients",
    "neighbor_effects",
    "network_difference",
    "partners",
    "programs",
    "report",
    "spillover",
    "trace",
]

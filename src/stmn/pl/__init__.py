"""Figures."""

from stmn.pl._cell_type_networks import cell_type_networks
from stmn.pl._correlation_by_distance import correlation_by_distance
from stmn.pl._distant_pairs import distant_pairs
from stmn.pl._domain_difference import domain_difference
from stmn.pl._domain_selection import domain_selection
from stmn.pl._domains import domains
from stmn.pl._enrichment import enrichment
from stmn.pl._gene_correlation import gene_correlation
from stmn.pl._gene_difference import gene_difference
from stmn.pl._gene_modules import gene_modules
from stmn.pl._gene_network import gene_network
from stmn.pl._neighbor_effects import neighbor_effects
from stmn.pl._network_difference import network_difference
from stmn.pl._partners import partners
from stmn.pl._programs import programs
from stmn.pl._report import report
from stmn.pl._spillover import spillover
from stmn.pl._trace import trace

__all__ = [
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
    "neighbor_effects",
    "network_difference",
    "partners",
    "programs",
    "report",
    "spillover",
    "trace",
]

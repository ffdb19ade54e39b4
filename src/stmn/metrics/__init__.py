"""The measures of the paper."""

from stmn.metrics._measures import kl_divergence, relative_error, within_cluster_ss

__all__ = ["kl_divergence", "relative_error", "within_cluster_ss"]

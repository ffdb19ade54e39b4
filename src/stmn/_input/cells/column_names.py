"""What the name of a column of `obs` suggests about it."""

import re

SAMPLE_NAME = re.compile(
    r"sample|librar|slide|section|slice|batch|fov|field|replicate|mouse|animal|donor|patient|subject|specimen|bregma|"
    r"capture|orig.ident|dataset|experiment|(^|[\W_])(roi|core|well|run|image|tile)($|[\W_]id)",
    re.I,
)
FIELD_NAME = re.compile(r"fov|field|tile", re.I)
BATCH_NAME = re.compile(r"batch|donor|patient|subject|experiment|dataset", re.I)
ANNOTATION_NAME = re.compile(r"type|cluster|class|leiden|louvain|domain|layer|annot|niche|phase|stmn", re.I)
QUALITY_NAME = re.compile(
    r"size|count|total|(?<!capture.)area|score|valid|pass|filter|keep|qc|doublet|^n_|^is_|^in_", re.I
)

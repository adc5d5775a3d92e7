"""How much memory the tree takes, known before anything large is allocated."""

from collections import Counter

from ...discrete.solvers import Footprint
from ...discrete.system import LinearSystem
from .kinds import LeafKinds
from .tree import Tree


def footprint(
    system: LinearSystem, batches: int, tree: Tree, kinds: LeafKinds, built: int, kept: int
) -> Footprint:
    """Follow the build without doing it. So many `batches` of leaves differ.

    A number takes `built` bytes while it is computed, and `kept` bytes once it is stored.
    """
    layout, chunk, dense = system.layout, system.layout.backend.chunk_bytes, kinds.dense
    m, e = system.components * layout.interior_size, system.components * layout.faces_size
    stored, passing = dense * m * (m + e), 4 * (m + e) * m if dense else 5 * m * e
    if dense < batches:  # the others keep a few numbers for each point
        stored += 10 * (m + e) * (layout.count - dense if batches > 1 else 1) + kinds.solved * m * e

    stored += e * e * (len(tree.lifted) if batches > 1 else 1)
    dtn = {tree.groups[0]: batches * e * e}
    scratch = max(passing * built, chunk(batches * passing * built))
    peak = stored * kept + sum(dtn.values()) * built + scratch
    readers = Counter(child.group for group in tree.groups for child in group.children)
    for group in tree.groups[1:]:
        i, e = group.interface.shape[1] * tree.width, group.exterior.shape[1] * tree.width
        stored += group.batches.count * i * (i + 2 * e)
        dtn[group.holder] = sum(each.pairs for each in group.pool or [group]) * tree.width**2
        passing = (2 * i * (i + e) + (built > kept) * i * (i + 2 * e)) * built
        passing = max(passing, int(chunk(group.batches.count * 4 * (i + e) ** 2 * built)))
        peak = max(peak, stored * kept + sum(dtn.values()) * built + passing)
        readers.subtract(child.group for child in group.children)
        dtn = {group: size for group, size in dtn.items() if readers[group]}
    return Footprint(stored * kept, peak)

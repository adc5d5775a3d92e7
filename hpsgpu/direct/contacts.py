"""Eliminating the sides whose values may jump, so that the merges need not know of them.

For row vectors, such a side `c` has the equation `u_c A + v_c B + q_c G + r = 0`; see
`discrete/jumps.py`. `v` are the values of the leaf's faces, and `q = u T + h` is its outward flux.
On its plain sides `p`, `u = v`. So with `W = inv(A + T_cc G)`,

    u_c = -(v_c B + v_p T_pc G) W - (h_c G + r) W.

Putting that into `q` gives a new operator from `v` to `q`, and a new `h`.
"""

import numpy as np

from ..backend import Array
from ..backend.kernels import Chain, Gather, Kernel, Scatter, Sum, Term
from ..discrete.system import ContactRows
from ..geometry.layout import Layout
from .hps.sharing import classify


class ContactElimination:
    """Arrays are `(columns, leaves, unknowns)`, by side and then by component.

    All `leaves` that have such a side get as many *slots* as any needs. Plain sides fill the rest.
    """

    def __init__(self, layout: Layout, components: int, dtype: np.dtype) -> None:
        assert layout.contacts
        self._layout, self._backend, self._dtype = layout, layout.backend, dtype
        number = np.full(layout.faces.shape, -1)
        number.flat[layout.contacts.sides] = np.arange(len(layout.contacts.sides))
        self.leaves = np.flatnonzero((number >= 0).any(axis=1))
        most = (number >= 0).sum(axis=1).max()
        slots = np.argsort(number[self.leaves] < 0, axis=1, kind="stable")[:, :most]
        self._numbers = np.take_along_axis(number[self.leaves], slots, 1)
        width, upload = components * layout.face_size, layout.backend.asarray
        self._leaves, self._slots = upload(self.leaves), upload(slots)
        self._places = upload(
            (slots[..., None] * width + np.arange(width)).reshape(len(slots), most * width)
        )
        self._is_plain = upload((number < 0).repeat(width, 1), dtype)
        self._is_jump = upload((self._numbers >= 0).repeat(width, 1), dtype)
        count, w, e = len(self.leaves), most * width, layout.sides * width
        shapes = (count, w), (count, w, w), (count, w, e), (count, e, w)
        self.stored = [layout.backend.empty(shape, dtype) for shape in shapes]

    def take(self, rows: ContactRows) -> None:
        """Have these equations, from the next `eliminate` on."""
        (count, most), (c, _, _, size) = self._numbers.shape, rows.own.shape
        slot, point, is_jump = np.arange(most)[:, None], np.arange(size), self._numbers >= 0
        matrices = []
        for factors, plain in ((rows.own, 1), (rows.other, -1)):
            padded = np.concatenate(
                [factors, plain * np.eye(c)[..., None, None] + np.zeros(size)], 2
            )
            matrix = np.zeros((count, most, c, size, most, c, size), padded.dtype)
            matrix[:, slot, :, point, slot, :, point] = padded[:, :, self._numbers].transpose(
                3, 4, 2, 1, 0
            )
            matrices.append(matrix.reshape(count, most * c * size, most * c * size))
        on_flux = rows.flux[:, self._numbers] * is_jump[..., None]
        matrices.append(on_flux.transpose(1, 2, 0, 3).reshape(count, most * c * size))
        self._equations = [
            self._backend.asarray(each, np.result_type(self._dtype, np.float64))
            for each in matrices
        ]

    def eliminate(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> None:
        """Write the `new` operators. Each is an array, and the places of its `leaves` in that."""
        if len(self.leaves):
            new[0][new[1]] = self.operators(old[0][old[1]])

    def operators(self, dtn: Array) -> Array:
        """Change those of its `leaves` in place."""
        backend, (own, other, on_flux) = self._backend, self._equations
        at = backend.xp.arange(len(dtn))[:, None], self._places
        to_flux = dtn[at]
        known = backend.asarray(dtn.swapaxes(1, 2)[at].swapaxes(1, 2) * on_flux[:, None])
        matrix = own + known[at]
        known[at] = other
        scale = 1 / abs(matrix).max(axis=1)  # the laws have units of their own
        inverse, from_faces = (backend.empty(each.shape, dtn.dtype) for each in (matrix, known))
        backend.invert(matrix * scale[:, None], inverse)
        inverse *= -scale[..., None]
        backend.apply(known, inverse, from_faces)
        dtn[at] = 0
        backend.apply(from_faces, to_flux, dtn, add=True)
        for out, values in zip(self.stored, (on_flux, inverse, to_flux, from_faces), strict=True):
            out[...] = values
        return dtn

    def plan(self, flux: Array, offset: Array, faces: Array) -> tuple[list[Kernel], list[Kernel]]:
        """What makes the new `h` in `flux`; and what turns `faces` from `v` into `u`.

        Any `offset` is `r` on those sides, and is added to the flux on the others.
        """
        arrays = self._is_plain, self._is_jump, *self.stored
        if flux.dtype.kind != self._dtype.kind:  # a real operator, on a complex field
            arrays = tuple(self._backend.asarray(each, flux.dtype) for each in arrays)
        is_plain, is_jump, on_flux, inverse, to_flux, from_faces = arrays
        plain: list[Kernel] = (
            [] if offset is None else [Sum([Term(offset, factors=(is_plain,))], flux, True)]
        )
        if not len(self.leaves):
            return plain, []
        lead, leaves, sides = (
            (len(flux), len(self.leaves)),
            self._leaves[:, None],
            self._layout.sides,
        )
        whole = self._backend.empty((*lead, flux.shape[2]), flux.dtype)
        given, miss, lifted = (
            self._backend.empty((*lead, inverse.shape[1]), flux.dtype) for _ in range(3)
        )
        by_side, slots = (
            whole.reshape(*lead, sides, -1),
            given.reshape(*lead, self._slots.shape[1], -1),
        )
        upward: list[Kernel] = []
        for values, factor in ((flux, on_flux), (offset, is_jump)):
            if values is not None:
                upward += [
                    Gather(values[:, None], leaves, whole[:, :, None]),
                    Gather(by_side, self._slots, slots),
                    Sum([Term(given, factors=(factor,))], miss, add=bool(upward)),
                ]
        upward += [
            Sum([Term(miss, matrix=inverse)], lifted),
            Sum([Term(lifted, matrix=to_flux)], whole),
            Scatter(whole[:, :, None], leaves, flux[:, None], add=True),
        ]
        downward = [
            Gather(faces[:, None], leaves, whole[:, :, None]),
            Sum([Term(whole, matrix=from_faces), Term(lifted)], given),
            Scatter(slots, self._slots, by_side),
            Scatter(whole[:, :, None], leaves, faces[:, None]),
        ]
        return [Chain(upward, [whole, given, miss]), *plain], [Chain(downward, [whole, given])]


def by_leaf(layout: Layout, rows: ContactRows) -> np.ndarray:
    """A row of numbers for each leaf. Leaves with equal ones have the same contacts."""
    assert layout.contacts
    kinds = np.full(layout.faces.shape, -1)
    each = (np.moveaxis(factors, -2, 0) for factors in (rows.own, rows.other, rows.flux))
    kinds.flat[layout.contacts.sides] = classify(len(layout.contacts.sides), *each)
    return kinds

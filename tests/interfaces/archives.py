"""DFTTools archives of a known crystal, written the way each converter writes them."""

from itertools import product

import h5py
import numpy as np

from .samples import dagger, mesh

ROOT2 = 0.5**0.5
# WIEN2k's cubic harmonics, ⟨a|2 m⟩, and each of them over z², xz, yz, x²−y², xy.
WIEN2K_T = np.array(
    [
        [0, 0, 1, 0, 0],
        [ROOT2, 0, 0, 0, ROOT2],
        [-ROOT2, 0, 0, 0, ROOT2],
        [0, ROOT2, 0, -ROOT2, 0],
        [0, ROOT2, 0, ROOT2, 0],
    ],
    complex,
)
WIEN2K_ORBITALS = np.eye(5)[:, [0, 3, 4, 1, 2]] * [1, 1, 1j, 1, -1j]
# Y_2m for m = −2 … 2 over the same real harmonics.
COMPLEX_ORBITALS = (
    ROOT2
    * np.array(
        [[0, 0, 0, 1, -1j], [0, 1, -1j, 0, 0], [2**0.5, 0, 0, 0, 0], [0, -1, -1j, 0, 0], [0, 0, 0, 1, 1j]]
    ).T
)
VASP_ORBITALS = np.eye(5)[:, [4, 2, 0, 1, 3]]
QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
# A quarter turn about z: z² stays, xz → yz, yz → −xz, and x²−y² and xy change sign.
TURN_OF_D = np.array([[1, 0, 0, 0, 0], [0, 0, -1, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0, -1, 0], [0, 0, 0, 0, -1]])
T2G = [4, 1, 2]  # in WIEN2k's order


def store(group, name, value):
    """As TRIQS does: lists and dictionaries are groups, and a complex number is a last axis of 2."""
    if isinstance(value, list | dict):
        inner = group.create_group(name)
        for key, entry in enumerate(value) if isinstance(value, list) else value.items():
            store(inner, str(key), entry)
    elif np.iscomplexobj(value):
        group[name] = np.stack([np.real(value), np.imag(value)], axis=-1)
        group[name].attrs["__complex__"] = "1"
    else:
        group[name] = value


def write_archive(path, groups):
    with h5py.File(path, "w") as file:
        for name, group in groups.items():
            store(file, name, group)
    return path


def archive(hamiltonian, shells, code, electrons, *, weights=None, spinors=False, diagonal=True, **entries):
    """Groups for H[k, a, b]. Each of `shells` is [a, orbital], and belongs to the next atom of one sort."""
    count, size = hamiltonian.shape[:2]
    energies, vectors = np.linalg.eigh(hamiltonian)
    vectors = vectors if diagonal else np.eye(size)
    rows = np.stack(
        [np.broadcast_to(dagger(shell) @ vectors, (count, shell.shape[1], size)) for shell in shells], 1
    )
    listed = [
        {"atom": atom + 1, "sort": 1, "l": 2, "dim": shell.shape[1], "SO": int(spinors), "irep": 2}
        for atom, shell in enumerate(shells)
    ]
    data = {
        "SO": int(spinors),
        "SP": int(spinors),
        "dft_code": code,
        "energy_unit": {"wien2k": 13.605698, "elk": 27.211385056}.get(code, 1.0),
        "density_required": electrons + 10.0,
        "charge_below": 10.0,
        "bz_weights": np.full(count, 1 / count) if weights is None else weights,
        "n_orbitals": np.full((count, 1), size),
        "hopping": (energies[..., None] * np.eye(size) if diagonal else hamiltonian)[:, None].astype(complex),
        "proj_mat": rows[:, None].astype(complex),
        "corr_shells": listed,
        "corr_to_inequiv": [0] * len(shells),
        "dim_reps": [[2, 3]],
        "T": [{"vasp": np.eye(5, dtype=complex), "w90": np.zeros((5, 5), complex)}.get(code, WIEN2K_T)],
        "symm_op": 0,
        "use_rotations": 0,
    }
    return {
        "dft_input": data | entries,
        "dft_misc_input": {"band_window": [np.tile([5, 4 + size], (count, 1))]},
    }


class TwoSites:
    """Two t2g sites that a quarter turn about z exchanges, and a spectator orbital. There is no inversion."""

    def __init__(self):
        self.turn = np.zeros((7, 7))
        self.turn[3:6, :3] = self.turn[:3, 3:6] = TURN_OF_D[np.ix_(T2G, T2G)]
        self.turn[6, 6] = 1
        rng = np.random.default_rng(3)
        self.terms = []
        for R, scale in (((0, 0, 0), 0.05), ((1, 0, 0), 0.06), ((0, 0, 1), 0.06), ((1, 1, 1), 0.03)):
            block = rng.normal(size=(7, 7)) * scale + 0.04 * np.eye(7)
            for _ in range(4):
                self.terms += [(np.array(R), block), (-np.array(R), block.T)]
                R, block = QUARTER_TURN @ R, self.turn @ block @ self.turn.T

    def hamiltonian(self, kpoints):
        return np.array(
            [sum(np.exp(2j * np.pi * k @ R) * block / 2 for R, block in self.terms) for k in kpoints]
        )

    def full_zone(self):
        """H on the whole 4 × 4 × 3 mesh."""
        return self.hamiltonian(mesh(4, 4, 3))

    def wedge(self, electrons):
        """WIEN2k's archive on the wedge that the turns and k → −k leave. Site 2's frame is turned."""
        stars = {}
        for k in product(range(4), range(4), range(3)):
            images = (
                sign * np.linalg.matrix_power(QUARTER_TURN, n) @ k % (4, 4, 3)
                for n in range(4)
                for sign in (1, -1)
            )
            stars.setdefault(min(map(tuple, images)), []).append(k)
        orbitals = WIEN2K_ORBITALS[np.ix_(T2G, [2, 3, 4])]
        shells = [np.eye(7)[:, site : site + 3] @ orbitals for site in (0, 3)]
        turn = dagger(orbitals) @ self.turn[3:6, :3] @ orbitals
        groups = archive(
            self.hamiltonian(np.array(list(stars)) / (4, 4, 3)),
            shells,
            "wien2k",
            electrons,
            weights=np.array([len(star) / 48 for star in stars.values()]),
            symm_op=1,
            use_rotations=1,
            rot_mat=[np.eye(3, dtype=complex), turn],
        )
        groups["dft_symmcorr_input"] = {
            "mat": [[np.linalg.matrix_power(turn, n)] * 2 for n in range(4)],
            "perm": [[1, 2], [2, 1]] * 2,
            "time_inv": [0] * 4,
        }
        return groups

    def local_orbitals(self):
        """The real orbitals of both sites in their own frames, [a, column]."""
        return np.hstack([np.eye(7)[:, :3], self.turn[:, :3]])


def zone_sum(bands, function):
    """Σ w S† function(ε) S, completed by the wedge."""
    values = function(bands.eigenvalues) * bands.present
    total = np.einsum("k,skna,skn,sknb->ab", bands.weights, bands.projectors.conj(), values, bands.projectors)
    return bands.wedge.images(total).mean(axis=0) if bands.wedge else total

"""Small Wannier90 runs with known contents, written in Wannier90's formats without the code under test."""

import struct
from dataclasses import dataclass
from itertools import product

import numpy as np

CELL = np.array([[3.0, 0.0, 0.0], [0.4, 3.5, 0.0], [0.0, 0.3, 4.0]])
STEPS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0)]
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def dagger(matrices):
    return matrices.conj().swapaxes(-1, -2)


def random_hoppings(size, seed=0, scale=0.2):
    """{R: H(R)}, real and without inversion symmetry."""
    rng = np.random.default_rng(seed)
    onsite = rng.normal(size=(size, size)) * scale
    hoppings = {(0, 0, 0): onsite + onsite.T}
    for step in STEPS:
        hoppings[step] = rng.normal(size=(size, size)) * scale
        hoppings[tuple(-n for n in step)] = hoppings[step].T
    return {R: block.round(6) for R, block in hoppings.items()}


def bloch(hoppings, kpoints):
    return np.array(
        [sum(np.exp(2j * np.pi * k @ R) * block for R, block in hoppings.items()) for k in kpoints]
    )


def mesh(*divisions):
    return np.array(list(product(*(np.arange(n) / n for n in divisions))))


def hamiltonian_of(material):
    """S†εS as [spin, k, a, b]."""
    bands = material.bands
    return dagger(bands.projectors) @ (bands.eigenvalues[..., None] * bands.projectors)


def _sizes(hoppings, degeneracies):
    lines = [f"{len(hoppings[0, 0, 0]):12d}", f"{len(hoppings):12d}"]
    return lines + ["".join(f"{d:5d}" for d in degeneracies[i : i + 15]) for i in range(0, len(hoppings), 15)]


def hr_text(hoppings):
    degeneracies = [1 + sum(map(abs, R)) % 3 for R in hoppings]
    lines = [" written by a test", *_sizes(hoppings, degeneracies)]
    for (R, block), degeneracy in zip(hoppings.items(), degeneracies, strict=True):
        for (b, a), value in np.ndenumerate(degeneracy * block.T):
            lines.append(
                "".join(f"{n:5d}" for n in (*R, a + 1, b + 1)) + f"{value.real:12.6f}{value.imag:12.6f}"
            )
    return "\n".join(lines) + "\n"


def tb_text(hoppings):
    lines = [" written by a test", *(" ".join(f"{x:24.16f}" for x in row) for row in CELL)]
    lines += _sizes(hoppings, [2] * len(hoppings))
    for parts in (1, 3):  # the Hamiltonian, then the three components of the position
        for R, block in hoppings.items():
            lines += ["", "".join(f"{n:5d}" for n in R)]
            for (b, a), value in np.ndenumerate(2 * block.T):
                lines.append(f"{a + 1:5d}{b + 1:5d}   " + f"{value.real:15.8E} {value.imag:15.8E} " * parts)
    return "\n".join(lines) + "\n"


def wsvec_text(hoppings):
    """Half of the hopping from orbital 1 to 2 along +x goes to −2x, and the same for its conjugate."""
    moved = {(1, 0, 0, 1, 2): -3, (-1, 0, 0, 2, 1): 3}
    lines = ["## written by a test with use_ws_distance=.true."]
    for R, (a, b) in product(hoppings, np.ndindex(hoppings[0, 0, 0].shape)):
        key = (*R, a + 1, b + 1)
        shifts = [0, moved[key]] if key in moved else [0]
        lines += [
            "".join(f"{n:5d}" for n in key),
            f"{len(shifts):5d}",
            *(f"{x:5d}    0    0" for x in shifts),
        ]
    return "\n".join(lines) + "\n"


def win_text(projections, size, extra="", atoms="Fe 0 0 0\nO 0.5 0 0\nO 0 0.5 0"):
    cell = "\n".join(" ".join(map(str, row)) for row in CELL)
    return (
        f"num_wann = {size}\n{extra}\nbegin projections\n{projections}\nend projections\n"
        f"begin unit_cell_cart\n{cell}\nend unit_cell_cart\nbegin atoms_frac\n{atoms}\nend atoms_frac\n"
    )


def mat_text(kpoints, matrices):
    lines = [" written by a test", f"{len(kpoints):12d}{matrices.shape[2]:12d}{matrices.shape[1]:12d}"]
    for k, matrix in zip(kpoints, matrices, strict=True):
        lines += ["", f"{k[0]:15.10f}{k[1]:+15.10f}{k[2]:+15.10f}"]
        lines += [f"{value.real:15.10f}{value.imag:+15.10f}" for value in matrix.T.flat]
    return "\n".join(lines) + "\n"


def write(folder, files, name="run"):
    """Write {ending: text or bytes}, and return the seedname."""
    folder.mkdir(exist_ok=True)
    for ending, content in files.items():
        (folder / (name + ending)).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@dataclass
class Run:
    """Three Wannier functions among seven bands. The window starts at the second or the third band."""

    kpoints: np.ndarray
    energies: np.ndarray  # [k, band]
    raw: np.ndarray  # [k, band, function]
    subspace: np.ndarray  # U_dis, with each band in its own row
    rotation: np.ndarray
    low: float
    high: float

    @classmethod
    def make(cls, seed=0, diagonal=True, top=6):
        """The window ends inside the band `top`, from 0."""
        hoppings = random_hoppings(7, seed)
        hoppings[0, 0, 0] += np.diag([0, 0, 0, -8, -3, 3, 8])
        kpoints = mesh(3, 3, 2)
        energies, vectors = np.linalg.eigh(bloch(hoppings, kpoints))
        energies, raw = energies.round(12), dagger(vectors)[..., :3]
        low, high = (np.unique(energies[:, band].round(8))[[3, 4]].mean() for band in (1, top))
        left, _, right = np.linalg.svd(
            raw * ((energies > low) & (energies < high))[..., None], full_matrices=False
        )
        projectors = left @ right
        turn = np.linalg.eigh(dagger(projectors) @ (energies[..., None] * projectors))[1]
        turn = turn if diagonal else np.broadcast_to(np.eye(3), turn.shape)
        return cls(kpoints, energies, raw, (projectors @ turn).round(12), dagger(turn), low, high)

    @property
    def projectors(self):
        return self.subspace @ self.rotation

    @property
    def inside(self):
        return (self.energies > self.low) & (self.energies < self.high)

    @property
    def packed(self):
        return np.array(
            [np.roll(u, -rows.argmax(), 0) for u, rows in zip(self.subspace, self.inside, strict=True)]
        )

    @property
    def hoppings(self):
        """Along z the mesh has two points, so R = ±1 share their hopping."""
        hamiltonian = dagger(self.projectors) @ (self.energies[..., None] * self.projectors)
        return {
            R: np.tensordot(np.exp(-2j * np.pi * self.kpoints @ R), hamiltonian, 1) / 18 / (1 + abs(R[2]))
            for R in product((-1, 0, 1), repeat=3)
        }

    def win(self, window=None):
        window = f"dis_win_min = {self.low}\ndis_win_max = {self.high}" if window is None else window
        kpoints = "\n".join(" ".join(f"{x:.10f}" for x in k) for k in self.kpoints)
        extra = f"{window}\nnum_iter = 0\ndis_num_iter = 0\nmp_grid = 3 3 2\n"
        extra += f"begin kpoints\n{kpoints}\nend kpoints"
        return win_text("Fe: dxz; dyz; dxy", 3, extra)

    def records(self):
        """What a checkpoint holds, in Fortran's order of elements."""
        return [
            b"written by a test".ljust(33), [7], [2], [1, 2], CELL.T, np.linalg.inv(CELL),
            [18], [3, 3, 2], self.kpoints, [6], [3], b"postwann".ljust(20),
            [1], [0.5], self.inside.astype(int), self.inside.sum(axis=1), self.packed.swapaxes(1, 2),
            self.rotation.swapaxes(1, 2).astype(complex), np.zeros(18 * 54, complex), np.zeros(9), np.ones(3),
        ]  # fmt: skip

    def checkpoint(self, order="<", marker="i"):
        data = b""
        for record in self.records():
            if not isinstance(record, bytes):
                array = np.asarray(record)
                record = array.astype(order + {"i": "i4", "f": "f8", "c": "c16"}[array.dtype.kind]).tobytes()
            length = struct.pack(order + marker, len(record)) if marker else b""
            data += length + record + length
        return data

    def formatted_checkpoint(self):
        lines = []
        for record in self.records():
            if isinstance(record, bytes):
                lines.append(record.decode())
            elif np.iscomplexobj(record):
                lines += [f"{value.real:25.17G}{value.imag:25.17G}" for value in record.flat]
            else:
                lines += [" ".join(f"{value:.17G}" for value in row) for row in np.atleast_2d(record)]
        return "\n".join(lines) + "\n"

    def files(self, *endings):
        amn = [" written by a test", "           7          18           3"] + [
            f"{n + 1:5d}{m + 1:5d}{k + 1:5d}{value.real:18.12f}{value.imag:18.12f}"
            for (k, m, n), value in np.ndenumerate(self.raw.swapaxes(1, 2))
        ]
        files = {
            ".win": self.win(),
            ".eig": "".join(
                f"{n + 1:5d}{k + 1:5d}{e:18.12f}\n" for (k, n), e in np.ndenumerate(self.energies)
            ),
            "_u.mat": mat_text(self.kpoints, self.rotation),
            "_u_dis.mat": mat_text(self.kpoints, self.packed),
            "_hr.dat": hr_text(self.hoppings),
            "_tb.dat": tb_text(self.hoppings),
            "_wsvec.dat": wsvec_text(self.hoppings),
            ".amn": "\n".join(amn) + "\n",
            ".chk": self.checkpoint(),
            ".chk.fmt": self.formatted_checkpoint(),
            "_centres.xyz": "     4\n centres\n" + "X          0.01   0.00   0.00\n" * 3 + "Fe 0.0 0.0 0.0\n",
        }
        return {ending: files[ending] for ending in endings}

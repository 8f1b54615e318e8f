"""ldag's own HDF5 layout."""

import os
import stat
from dataclasses import replace

import h5py
import numpy as np
import pytest

from ldag import InputError
from ldag.interfaces import read_hdf5, read_wannier90, write_bands

from .archives import TwoSites, write_archive
from .samples import Run, bloch, dagger, mesh, random_hoppings, write

RUN = Run.make()


def by_hand(path, attributes=None, **changes):
    """What a user's own script would write: the required entries only, and no version."""
    entries = {
        "eigenvalues": RUN.energies[None],
        "projectors": RUN.projectors[None],
        "weights": np.full(18, 1 / 18),
    }
    with h5py.File(path, "w") as file:
        file.attrs.update({"electrons": 6} if attributes is None else attributes)
        file.update({name: value for name, value in (entries | changes).items() if value is not None})
    return path


def test_the_required_entries_are_enough(tmp_path):
    material = read_hdf5(by_hand(tmp_path / "a.h5"))
    np.testing.assert_allclose(material.bands.projectors[0], RUN.projectors, atol=1e-10)
    assert (material.bands.electrons, material.orbitals, material.hopping) == (6, None, None)
    assert read_hdf5(tmp_path / "a.h5", electrons=5).bands.electrons == 5
    assert read_hdf5(tmp_path / "a.h5", fermi_energy=5.5).bands.electrons == pytest.approx(12)


def test_complex_numbers_as_pairs_and_labels_by_name(tmp_path):
    pairs = np.stack([RUN.projectors.real, RUN.projectors.imag], axis=-1)[None]
    labels = {"orbitals/site": ["V"] * 3, "orbitals/name": ["dxy", "dyz", "dxz"]}
    material = read_hdf5(by_hand(tmp_path / "a.h5", projectors=pairs, **labels))
    np.testing.assert_allclose(material.bands.projectors[0], RUN.projectors, atol=1e-10)
    np.testing.assert_array_equal(material.select("V", "t2g")[0].harmonics, np.eye(5)[:, [4, 2, 1]])


def test_padding_may_hold_anything(tmp_path):
    energies = np.concatenate([RUN.energies, np.full((18, 1), np.nan)], axis=1)[None]
    projectors = np.pad(RUN.projectors, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)[None]
    path = by_hand(
        tmp_path / "a.h5", eigenvalues=energies, projectors=projectors, band_counts=np.full((1, 18), 7)
    )
    assert read_hdf5(path).bands.present.sum() == 7 * 18


def test_k_points_on_a_full_mesh_give_a_real_space_hamiltonian(tmp_path):
    hoppings, kpoints, point = random_hoppings(2), mesh(3, 3, 3), np.array([[0.1, 0.2, 0.3]])
    energies, vectors = np.linalg.eigh(bloch(hoppings, kpoints)[None])
    entries = {
        "eigenvalues": energies,
        "projectors": dagger(vectors),
        "weights": np.full(27, 1 / 27),
        "kpoints": kpoints,
    }
    material = read_hdf5(by_hand(tmp_path / "a.h5", {"electrons": 1}, **entries))
    np.testing.assert_allclose(material.hopping.on(point)[0], bloch(hoppings, point), atol=1e-12)


@pytest.mark.parametrize("kind", ["wannier90", "archive"])
def test_everything_survives_a_round_trip(tmp_path, kind):
    if kind == "archive":
        first = read_hdf5(write_archive(tmp_path / "case.h5", TwoSites().wedge(3.0)))
    else:
        first = read_wannier90(write(tmp_path, RUN.files(".eig", ".chk", ".win", "_hr.dat")), electrons=6)
    write_bands(tmp_path / "a.h5", first)
    second = read_hdf5(tmp_path / "a.h5")
    pairs = [(first.bands, second.bands), *zip(first.orbitals, second.orbitals, strict=True)]
    pairs += [
        (first.bands.wedge, second.bands.wedge),
        (first.crystal, second.crystal),
        (first.hopping, second.hopping),
    ]
    for written, found in pairs:
        assert (written is None) == (found is None)
        for name, value in vars(written).items() if written else ():
            if isinstance(value, np.ndarray):
                np.testing.assert_allclose(getattr(found, name), value, atol=1e-13)
            elif name != "wedge":
                assert getattr(found, name) == value


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    material = read_hdf5(by_hand(tmp_path / "a.h5"))
    before = (tmp_path / "a.h5").read_bytes()
    with pytest.raises(ZeroDivisionError):
        write_bands(tmp_path / "a.h5", replace(material, load_hopping=lambda: 1 / 0))
    assert os.listdir(tmp_path) == ["a.h5"] and (tmp_path / "a.h5").read_bytes() == before


def test_writing_keeps_links_and_permissions_and_refuses_what_is_no_file(tmp_path):
    bands = read_hdf5(by_hand(tmp_path / "a.h5"), electrons=5).bands
    (tmp_path / "a.h5").chmod(0o640)
    (tmp_path / "link.h5").symlink_to("a.h5")
    write_bands(tmp_path / "link.h5", bands)
    assert read_hdf5(tmp_path / "a.h5").bands.electrons == 5
    assert stat.S_IMODE((tmp_path / "a.h5").stat().st_mode) == 0o640
    for path, message in ((tmp_path, "not an ordinary file"), (tmp_path / "no" / "a.h5", "does not exist")):
        with pytest.raises(InputError, match=message):
            write_bands(path, bands)


@pytest.mark.parametrize(
    ("attributes", "changes", "message"),
    [
        ({"electrons": 6, "format_version": 2}, {}, "format version 2.*upgrade"),
        ({}, {}, "give electrons"),
        ({"electrons": 15}, {}, "electrons is 15"),
        ({"electrons": np.nan}, {}, "electrons holds a NaN"),
        ({"electrons": 6, "spinors": "maybe"}, {}, "spinors must be true or false"),
        ({"electrons": 2, "spinors": True}, {}, "two columns for each orbital"),
        (
            None,
            {"eigenvalues": np.where(np.eye(18, 7, 2), np.nan, RUN.energies)[None]},
            r"eigenvalues.*NaN.*\[0, 0, 2\]",
        ),
        (None, {"eigenvalues": RUN.energies}, r"eigenvalues has the shape \[18, 7\]"),
        (None, {"eigenvalues": None}, "neither ldag's bands"),
        (None, {"projectors": 0.5 * RUN.projectors[None]}, "far from orthonormal"),
        (None, {"projectors": dagger(RUN.projectors)[None]}, "projectors has the shape"),
        (None, {"weights": np.ones(18)}, "weights sum to 18"),
        (None, {"weights": None}, "no entry 'weights'"),
        (None, {"symmetry/rotations": np.ones((1, 3, 3))}, "rotations.*orthonormal"),
    ],
)
def test_bad_entries_are_named(tmp_path, attributes, changes, message):
    with pytest.raises(InputError, match=rf"a\.h5: .*{message}"):
        read_hdf5(by_hand(tmp_path / "a.h5", attributes, **changes))


@pytest.mark.parametrize(("kept", "message"), [(0, "empty"), (5, "truncated"), (3000, "truncated")])
def test_a_file_that_was_cut_short(tmp_path, kept, message):
    path = by_hand(tmp_path / "a.h5")
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=rf"a\.h5: .*{message}"):
        read_hdf5(path)


def test_a_huge_array_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("eigenvalues", (1, 10**9, 100), float, chunks=(1, 10, 100))
    with pytest.raises(InputError, match=r"eigenvalues needs.*over the memory limit"):
        read_hdf5(tmp_path / "a.h5")

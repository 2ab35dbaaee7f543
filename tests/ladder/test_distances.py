"""Tables of hosts' distances, and how they find their SNe."""

import numpy as np
import pytest
from helpers import cadence

from side import SideError
from side.survey import Survey
from side.survey.calibrators import HostDistances

TABLE = "snid,host,mu,mu_err\nmock1,NGC 1,34.0,0.1\nmock2,NGC 1,34.0,0.1\nmock3,,35.0,0.2\n"


def read(tmp_path, text=TABLE, covariance=None):
    (path := tmp_path / "hosts.csv").write_text(text)
    return HostDistances.read(str(path), covariance and str(covariance))


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", ";").replace(".", ","),
        "# ours\nMU_ERR\tMU\tHost\tSN\tnote\n.1\t34\tNGC 1\tmock1\ta\n.1\t34\tNGC 1\tmock2\tb\n.2\t35\t\tmock3\tc\n",
    ],
)
def test_siblings_share_one_row_and_an_sn_without_a_host_is_alone(tmp_path, text):
    found = read(tmp_path, text)
    assert found.moduli == {"NGC 1": 34.0, "mock3": 35.0} and found.hosts["mock2"] == "NGC 1"
    assert found.covariance == pytest.approx(np.diag([0.01, 0.04]))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (",mu_err", ",error", "has no column mu_err"),
        ("35.0", "98.0", "line 4: mu is 98. Give a distance modulus"),
        ("35.0", "far", "line 4"),
        ("0.2", "0", "line 4: mu_err is 0"),
        ("0.2", "nan", "line 4"),
        ("mock2,NGC 1,34.0", "mock2,NGC 1,34.2", "line 3: the host NGC 1 has another mu"),
        ("mock3", "MOCK1", "line 4: MOCK1 is listed twice"),
    ],
)
def test_a_bad_table_is_refused_by_its_line(tmp_path, old, new, words):
    with pytest.raises(SideError, match=words):
        read(tmp_path, TABLE.replace(old, new))


def test_a_covariance_may_be_by_host_by_sn_or_labelled(tmp_path):
    matrix = np.array([[0.01, 0.004], [0.004, 0.04]])
    np.savetxt(tmp_path / "hosts.txt", matrix, delimiter=",")
    np.savetxt(tmp_path / "sne.cov", [3, *matrix[np.ix_([0, 0, 1], [0, 0, 1])].flat])
    np.savez(tmp_path / "named.npz", cov=matrix[::-1, ::-1], labels=["mock3", "NGC 1"])
    for name in ("hosts.txt", "sne.cov", "named.npz"):
        assert read(tmp_path, TABLE.replace("mu_err", "other"), tmp_path / name).covariance == pytest.approx(matrix)
    np.savetxt(tmp_path / "hosts.txt", [[0.01, 0.5], [0.5, 0.04]])
    with pytest.raises(SideError, match="symmetric, positive matrix with a row for each of the 2 hosts"):
        read(tmp_path, covariance=tmp_path / "hosts.txt")


def test_calibrators_are_kept_below_the_redshifts_and_stored_and_strangers_are_named(tmp_path):
    table = read(tmp_path, TABLE + "2099zz,,33,0.1\nmock4,,36,0.1\n")
    whole = cadence(6)
    survey = cadence(6, calibrators=table, redshift=(0.078, 1), exclude=["mock4"])
    assert whole.each("z")[:3].max() < 0.078 and survey.snids[:3] == ["mock1", "mock2", "mock3"]
    assert not survey.sigma_mu[:3].any() and survey.each("host_mu")[:3].tolist() == [34, 34, 35]
    warnings = " ".join(survey.journal.warnings)
    assert "no light curve: 2099zz" in warnings and "mock4 (in survey.exclude)" in warnings
    survey.save(tmp_path / "survey")
    modes = np.array([curve.host_mu_modes for curve in Survey.open(tmp_path / "survey").curves[:3]])
    assert modes @ modes.T == pytest.approx(np.array([[0.01, 0.01, 0], [0.01, 0.01, 0], [0, 0, 0.04]]))


def test_a_distance_that_belies_the_redshift_is_doubted_and_no_match_is_an_error(tmp_path):
    survey = cadence(3, calibrators=read(tmp_path, "snid,mu,mu_err\nmock1,25,0.1\n"))
    assert "redshifts of mock1 are far from" in survey.journal.warnings[-1]
    with pytest.raises(SideError, match="distances=trgb names none of the survey's SNe"):
        cadence(3, calibrators=HostDistances.read("trgb"))


def test_the_trgbs_hosts_share_their_anchors_error():
    found = HostDistances.read("trgb")
    assert len(found.moduli) == 15 and found.covariance[0, :2] == pytest.approx(
        0.04**2 + 0.032**2 + np.array([0.04**2, 0])
    )


def test_the_cepheids_are_those_of_the_pantheon_release(data):
    found = HostDistances.read("cepheids")
    release = np.genfromtxt(data / "pantheon_plus" / "Pantheon+SH0ES.dat", dtype=str, usecols=(0, 12), skip_header=1)
    moduli = {name: float(mu) for name, mu in release}
    assert (len(found.hosts), len(found.moduli)) == (41, 37)
    assert all(found.moduli[host] == pytest.approx(moduli[name], abs=0.006) for name, host in found.hosts.items())
    # Riess et al. (2022), table 6: 29.178 ± 0.041 for M101, from all three anchors without any SN.
    assert found.covariance[0, 0] ** 0.5 == pytest.approx(0.041, abs=0.002)

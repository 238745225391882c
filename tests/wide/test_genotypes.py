import json
import shutil
import subprocess
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bed_reader import open_bed, to_bed
from numpy.testing import assert_allclose, assert_array_equal

import dcglasso_dask as dc
from dcglasso_dask.errors import DataWarning, InputError

N, P = 403, 90
IIDS, IDS = np.array([f"{i:04}" for i in range(N)]), np.array([f"rs{j}" for j in range(P)])
ROLES = {"covariates": ["age", "sex"], "genes": "genes.bed"}


def write(name, counts, columns=slice(None), **changes):
    variants = {
        "sid": IDS,
        "chromosome": np.where(np.arange(P) < 60, "1", "23"),
        "bp_position": 1 + np.arange(P) % 60,
    }
    variants |= {"allele_1": np.full(P, "A"), "allele_2": np.full(P, "G")} | changes
    to_bed(
        name,
        np.ascontiguousarray(counts[:, columns]),
        {"iid": IIDS} | {key: values[columns] for key, values in variants.items()},
    )


def imputed(counts):
    return np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts)


@pytest.fixture
def counts(dcglasso):
    """Writes study.bed, genes.bed and people.csv. The genes B and onX matter."""
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, rng.uniform(0.02, 0.9, P), (N, P)).astype(float)
    counts[rng.random((N, P)) < rng.uniform(0, 0.1, P)] = np.nan
    write("study.bed", counts)
    Path("genes.bed").write_text(
        "track name=g\nchr1\t0\t10\tA\n1\t8\t14\tB\nchrX\t0\t3\tonX\t0\t+\nchrX\t5\t7\tonX\n"
    )
    people = pd.DataFrame(
        {"IID": IIDS, "age": rng.normal(1e4, 9, N), "sex": rng.choice(["f", "m"], N)}
    )
    eta = imputed(counts)[:, [10, 11, 12, 60, 61]].sum(axis=1) + people.age / 9
    people["y"] = eta + rng.normal(size=N)
    people["ill"] = np.where(people.y > people.y.median(), "yes", "no")
    people["time"], people["event"] = (
        rng.exponential(np.exp(eta.mean() - eta)),
        rng.integers(2, size=N),
    )
    people[::-1].to_csv("people.csv", index=False)
    return counts


def opened(path="study.bed", target="y", **more):
    return dc.open_genotypes(path, "people.csv", target, **ROLES | more)


def test_reading_agrees_with_bed_reader(counts):
    design, expected = dc.open_genotypes("study.bed"), open_bed("study.bed")
    assert_allclose(design.X, imputed(expected.read(dtype="float64")), rtol=1e-14)
    assert_array_equal(design.feature, expected.sid)
    assert_array_equal(design["sample"], expected.iid)


def test_people_are_matched_and_counted(counts):
    people = pd.read_csv("people.csv", dtype={"IID": str})[17:-40:2]
    people = pd.concat([people, people[:1].assign(IID="stranger")], ignore_index=True)
    people.loc[0, "y"], people.loc[1, "age"] = -9, np.nan
    Path("p.txt").write_text(
        people.rename(columns={"IID": "#IID"}).to_string(index=False, na_rep="NA")
    )
    with pytest.warns(
        DataWarning, match="230 in study.bed with no row.*1 in .* no genotypes; 2 with a missing"
    ):
        design = dc.open_genotypes("study", "p.txt", "y", covariates="age")
    kept = people[2:-1].sort_values("IID")
    assert_allclose(design.y, kept.y, atol=1e-6)
    assert_allclose(design.X[:, 1:], imputed(counts[kept.IID.astype(int)]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_dot_and_minus_nine_are_missing_in_any_column(counts, encoding):
    people = pd.read_csv("people.csv", dtype=str).rename(columns={"IID": "#IID"})
    people.loc[0, "y"], people.loc[1, "age"], people.loc[2, "sex"] = ".", "-9", "-9"
    people.to_csv("p.txt", sep=" ", index=False, encoding=encoding, lineterminator="\r\n")
    with pytest.warns(DataWarning, match="3 with a missing value"):
        design = dc.open_genotypes("study.bed", "p.txt", "y", **ROLES)
    assert design.feature[:4].values.tolist() == ["age", "sex=f", "sex=m", "rs0"]


@pytest.mark.parametrize(
    ("values", "message"), [([0, 1, 2], "unknown case status"), ([-9, -20, 3], "-9 in 135 rows")]
)
def test_a_code_that_may_mean_missing_gets_a_warning(counts, values, message):
    people = pd.DataFrame({"IID": IIDS, "y": np.resize(values, N)})
    with pytest.warns(DataWarning, match=message):
        assert_array_equal(dc.open_genotypes("study.bed", people, "y").y, people.y)


@pytest.mark.filterwarnings("ignore:Variants with no id")
def test_variants_without_ids_are_matched_by_place(counts):
    write("one.bed", counts, sid=np.full(P, "."))
    swapped = {"allele_1": np.full(P, "G"), "allele_2": np.full(P, "A")}
    chromosome = np.where(np.arange(P) < 60, "chr1", "chrX")
    write("two.bed", 2 - counts, sid=np.full(P, "."), chromosome=chromosome, **swapped)
    model = dc.GroupLasso().fit(opened("one.bed", covariates=()))
    assert_allclose(model.predict("two.bed"), model.predict("one.bed"))


def test_families_as_units_and_a_stem_on_the_command_line(counts, dcglasso):
    Path("study.fam").write_text("".join(f"f{k // 2} {i} 0 0 0 -9\n" for k, i in enumerate(IIDS)))
    flags = "--phenotypes people.csv --target time --unit FID --min-maf 0.1 --na-value none"
    dcglasso(f"fit study {flags} --shards 3 --fdr 0.1 --out m.zarr")
    model = dc.load_model("m.zarr")
    assert model.result_.attrs["unit"]
    assert "study.bed, less " in model._repr_html_()
    assert len(model.discoveries(opened(target="time", genes=None), unit="FID"))


def test_genes_overlap_and_other_variants_stand_alone(counts):
    summary = dc.GroupLasso().fit(opened()).summary()
    assert summary["size"][:6].to_dict() == {
        "age": 1,
        "sex": 2,
        "A": 10,
        "B": 6,
        "onX": 5,
        "rs14": 1,
    }
    assert summary.weight[:2].tolist() == [0, 0]
    assert {"B", "onX"} <= set(summary.index[summary.selected])


@pytest.mark.parametrize(
    "text",
    [
        '"chr","start","end","gene"\r\n"1",0,1e+01,"A"\r\n',
        "1;0;10.0;A\n",
        '"1"  0 10 "A" 0 + 0 10 0,0,0 2 3,3, 0,7,\n',
    ],
)
def test_genes_as_people_save_them(counts, text):
    Path("genes.bed").write_text(text)
    assert dict(json.loads(opened().X.groups)["mapping"])["A"] == IDS[:10].tolist()


def test_filters(counts):
    frequency = np.nanmean(counts, axis=0) / 2
    passes = (np.minimum(frequency, 1 - frequency) >= 0.2) & (np.isnan(counts).mean(axis=0) <= 0.05)
    assert_array_equal(
        dc.open_genotypes("study.bed", min_maf=0.2, max_missing=0.05).feature, IDS[passes]
    )


def test_files_by_chromosome_a_url_and_a_vcf_zarr_store_give_one_design(counts):
    write("chr2.bed", counts, slice(60))
    write("chr10.bed", counts, slice(60, None))
    for suffix in ("bed", "bim", "fam"):
        fsspec.filesystem("memory").put_file(f"study.{suffix}", f"/genotypes/study.{suffix}")
    calls = np.where(np.isnan(counts.T[..., None]), -1, counts.T[..., None] > [1, 0]).astype(
        np.int8
    )
    store = {
        "call_genotype": (("variants", "samples", "ploidy"), calls),
        "variant_allele": (("variants", "alleles"), np.tile(np.array(["G", "A"], object), (P, 1))),
        "variant_contig": ("variants", np.arange(P) // 60),
        "variant_position": ("variants", 1 + np.arange(P) % 60),
        "variant_id": ("variants", IDS.astype(object)),
        "contig_id": ("contigs", np.array(["chr1", "chrX"], object)),
        "sample_id": ("samples", IIDS.astype(object)),
    }
    xr.Dataset(store).chunk(variants=25, samples=100).to_zarr("study.vcz")
    expected = dc.GroupLasso().fit(opened()).result_
    for source in "chr*.bed", "memory://genotypes/study.bed", "study.vcz":
        found = dc.GroupLasso().fit(opened(source)).result_
        assert_allclose(found.coef, expected.coef, atol=1e-9)
        assert found.allele.equals(expected.allele)


@pytest.mark.parametrize(
    ("kind", "target", "settings"),
    [
        (dc.GroupLasso, "y", {"alpha": "cv"}),
        (dc.LogisticGroupLasso, "ill", {}),
        (dc.CoxGroupLasso, ["time", "event"], {"alpha": 0.03}),
        (dc.DCGroupLasso, "y", {"n_shards": 3, "refine": True}),
        (dc.DCLogisticGroupLasso, "ill", {"n_shards": 3}),
    ],
)
def test_the_fit_is_that_of_a_dense_array(counts, kind, target, settings, monkeypatch):
    monkeypatch.setattr("dcglasso_dask.genotypes.design.CHUNK_PEOPLE", 150)
    design, settings = (
        opened(target=target),
        settings | {"tol": 1e-9, "n_alphas": 12, "alpha_min_ratio": 0.2},
    )
    model = kind(**settings).fit(design)
    X, y, result = design.X.values, design.y.values, model.result_
    assert_allclose(X[:, 3:], imputed(counts))
    groups = {
        g: result.member_feature.values[result.member_group == k]
        for k, g in enumerate(result.group.values)
    }
    dense = kind(groups, group_weights={"age": 0, "sex": 0}, **settings).fit(X, y)
    assert_allclose(model.coef_, dense.coef_, atol=1e-5)
    assert model.score(design) == pytest.approx(dense.score(X, y), abs=1e-5)
    pd.testing.assert_frame_equal(model.discoveries(design), dense.discoveries(X, y), rtol=1e-3)


def test_another_cohort_is_matched_by_id_and_allele(counts):
    model = dc.GroupLasso().fit(opened())
    model.save("m.zarr")
    is_swapped, columns = np.arange(P) % 2 == 0, np.setdiff1d(np.arange(P), [11, 59])[::-1]
    first, second = np.where(is_swapped, "g", "A"), np.where(is_swapped, "a", "G")
    first[61] = "T"
    write(
        "other.bed",
        np.where(is_swapped, 2 - counts, counts),
        columns,
        allele_1=first,
        allele_2=second,
    )
    with pytest.warns(
        DataWarning, match="lack 3 of the model's 90.* [23] have an effect, and 1 are there"
    ):
        found = dc.load_model("m.zarr").predict(opened("other.bed", None, genes=None)).compute()
    X = opened().X.values
    X[:, [14, 62, 64]] = X[:, [14, 62, 64]].mean(axis=0)
    assert_allclose(found, X @ model.coef_ + model.intercept_)
    with pytest.raises(InputError, match="needs the covariates 'age'"):
        model.predict("other.bed")


def test_the_weights_reproduce_predict(counts):
    model = dc.GroupLasso().fit(opened(covariates=()))
    model.export("weights.score")
    weights, expected = (
        pd.read_csv("weights.score", sep="\t"),
        model.predict("study.bed").compute() - model.intercept_,
    )
    assert (weights.A1 == "A").all()
    assert_allclose(
        pd.DataFrame(imputed(counts), columns=IDS)[weights.ID] @ weights.BETA.values, expected
    )
    if shutil.which("plink2"):
        Path("study.bim").write_text(
            Path("study.bim").read_text().replace("23\t", "2\t")
        )  # No sex is known.
        flags = "--bfile study --score weights.score 1 2 3 header cols=+scoresums"
        subprocess.run(["plink2", *flags.split()], check=True, capture_output=True)
        assert_allclose(pd.read_csv("plink2.sscore", sep="\t").SCORE1_SUM, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("study.bed", lambda content: content[:-1], "study.bed is truncated"),
        ("study.bed", lambda content: b"", "study.bed is truncated"),
        (
            "study.bed",
            lambda content: content[:2] + b"\0" + content[3:],
            "study.bed is sample-major",
        ),
        ("study.bed", lambda content: b"chr1 1 2 A", "not a PLINK .bed"),
        ("study.bim", lambda content: content.partition(b"\n")[2], "does not go with its .bim"),
        ("study.fam", lambda content: content.replace(b"0001", b"0000"), "'0000' more than once"),
        ("people.csv", lambda content: content.replace(b"IID", b"id"), "needs a column IID"),
        (
            "people.csv",
            lambda content: content.replace(b"\n0", b"\nx"),
            "Nobody has both.* '0000'.* 'x402'",
        ),
        ("genes.bed", lambda content: content + b"1\t9\t2\tC", "Line 6 of genes.bed"),
        ("genes.bed", lambda content: b"7\t1\t2\tC", "whose chromosomes are '7'"),
        ("genes.bed", lambda content: b"1\t700\t800\tC", "same build"),
        ("genes.bed", lambda content: b"79501\t1\t3\t9\t+\tC", "as MAGMA's files do"),
        ("genes.bed", lambda content: b"1\thavana\tgene\t3\t9\t.\t+", "Line 1 .* such as GTF"),
        ("genes.bed", lambda content: b"chrom start end name", "lists no genes"),
    ],
)
def test_a_bad_file_is_refused_by_name(counts, file, change, message):
    Path(file).write_bytes(change(Path(file).read_bytes()))
    with pytest.raises(InputError, match=message):
        opened()


def test_a_file_that_changes_is_refused(counts):
    design = opened()
    write("study.bed", counts, slice(5))
    with pytest.raises(InputError, match="changed since it was opened"):
        dc.GroupLasso().fit(design)


def test_from_files_to_a_score_on_the_command_line(counts, dcglasso):
    data = "study.bed --phenotypes people.csv"
    flags = (
        "--covariate age --genes genes.bed --min-maf 0.01 --method exact --holdout 0.2 --fdr 0.01"
    )
    record = dcglasso.json(f"fit {data} --target ill {flags} --out m.zarr")
    assert {row["group"] for row in record["discoveries"] if row["discovered"]} == {
        "age",
        "B",
        "onX",
    }
    dcglasso(f"predict m.zarr {data} --out p.csv")
    assert_array_equal(pd.read_csv("p.csv", dtype={"IID": str}).IID, IIDS)
    assert dcglasso.json(f"score m.zarr {data}")["auc"] > 0.85
    dcglasso("export m.zarr --out w.score")
    dcglasso("report m.zarr --out m.html")
    assert (
        dcglasso.json(f"fit {data} --target time --event event --method exact")["family"] == "cox"
    )
    assert "--phenotypes" in dcglasso.refuses("fit study.bed --target y")
    assert "only to genotypes" in dcglasso.refuses("fit people.csv --target y --genes genes.bed")


def test_a_pipeline_of_genotypes(counts, dcglasso, no_page):
    Path("job.toml").write_text(
        'format = 1\n[data]\npath = "study.bed"\nphenotypes = "people.csv"\ntarget = "y"\n'
        'covariates = ["age"]\ngenes = "genes.bed"\n[holdout]\n[model]\nmethod = "exact"\n'
        '[output]\nexport = ["score"]\n'
    )
    assert dcglasso.json("run job.toml")["metrics"]["holdout"]["r2"] > 0.5
    assert "rs11\tA\t" in Path("runs/job/model.score").read_text()

"""Genotype files as a design.

`cohorts` opens PLINK files or a VCF Zarr store, as people, variants and `Calls`. `phenotypes`
matches a table to those people, and `genes` groups the variants. `design.open_genotypes` joins the
three. `matching` lines another cohort's variants up with a model's.
"""

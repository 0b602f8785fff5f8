"""The saved proof: one JSON file, and its verification. docs/proof-file.md gives the format.

`saving` writes a file, whose text is `writer.dumps`'s, and `reader.read` opens one. Each kind of
entry is written and read in one module: `header`, `expressions`, `plants`, `plans`, `scenarios` and
`claims`, while `sharing` stores once what they have in common. `report_reader` and
`assessment_reader` check what was read. Only `migration` knows of older versions.
"""

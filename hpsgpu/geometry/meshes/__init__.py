"""Meshes: cells become patches, and patches are cut into leaves.

| Step | Modules |
|---|---|
| a file, or Gmsh's model, becomes a `Drawing` | `reading`, `modelling`, `drawing` |
| its cells are checked, named and bent | `cells`, `naming`, `curves` |
| they become `Patches` | `quadrangles`, `elements`, `shaping`, `building`, `patches` |
| the leaves are `Boxes` in those | `boxes`, `touching`, `forest` |
| they are split and joined | `refining`, `adapting`, `transfer` |
| a solver gets them as tables | `tables`, `mortars`, `part` |
| users get them as a `Mesh` | `mesh`, `calculus`, `finding`, `sketch` |
"""

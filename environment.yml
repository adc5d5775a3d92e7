# conda env create -f environment.yml
name: hpsgpu
channels: [conda-forge]
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.13
  - cxx-compiler
  - pip
  - pip: ["--editable .[plot,io]"]

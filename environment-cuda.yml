# For a machine with an NVIDIA driver: conda env create -f environment-cuda.yml
name: hpsgpu-cuda
channels: [conda-forge]
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.13
  - cupy>=14
  - cuda-version=12  # suits every GPU; 13 needs compute capability 7.5, so is not for a V100
  - pip
  - pip: ["--editable .[plot,io]"]

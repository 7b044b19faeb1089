format: jb-book
root: book/index
parts:
  - caption: Start here
    chapters:
      - file: book/tour
      - file: book/gallery
  - caption: The paper
    numbered: 1
    chapters:
      - file: book/primer
      - file: book/why
      - file: book/basis
      - file: book/one_path
      - file: book/validation
      - file: book/penalty
      - file: book/ring
      - file: book/algorithm
      - file: book/collapse
      - file: book/metrics
      - file: book/clustering
      - file: book/matching
      - file: book/report
  - caption: Beyond the paper
    numbered: 1
    chapters:
      - file: book/barycenters
      - file: book/own_data
      - file: book/time_courses
      - file: book/storms
      - file: book/countries
      - file: book/blood
  - caption: Manual
    chapters:
      - file: book/choosing
      - file: book/inputs
      - file: book/file_format
      - file: book/limits
      - file: book/solver
      - file: book/performance
      - file: book/comparison
      - file: book/notation
      - file: book/api
      - file: book/bibliography

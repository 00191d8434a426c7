# A GitHub Actions workflow for a repository that holds plans, limits and tests, with labbench cloned into ./labbench.
name: front end
on: [push, pull_request]

jobs:
  simulated:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          submodules: true
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install
        run: pip install ./labbench pytest
      - name: Check the plan against its limits
        run: labbench run plan core --sim dae --screen --out results
      - name: Run our own tests
        run: pytest test_front_end.py
      - name: Convert the results
        if: always()
        run: labbench export results --format junit -o junit.xml
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: results
          path: |
            junit.xml
            results/

name: prep-gdb
description: Search a project's tests for thread bugs, and keep the races that it finds
inputs:
  arguments:
    description: The arguments of `prep-gdb test`, parted by spaces
    default: --cargo
  total:
    description: The seconds for the whole suite
    default: "600"
  name:
    description: Tells the cache and the upload of one job from those of another, as in a matrix
    default: races
runs:
  using: composite
  steps:
    - id: source
      shell: bash
      run: echo "hash=$(cd "$GITHUB_ACTION_PATH" && cat Cargo.lock build.rs $(find core runtime src -type f | sort) | sha256sum | cut -c1-16)" >> "$GITHUB_OUTPUT"
    - id: tool
      uses: actions/cache@v4
      with:
        path: ~/.prep-gdb-tool
        key: prep-gdb-${{ runner.os }}-${{ steps.source.outputs.hash }}
    - if: steps.tool.outputs.cache-hit != 'true'
      shell: bash
      run: cargo install --locked --root ~/.prep-gdb-tool --path "$GITHUB_ACTION_PATH"
    - uses: actions/cache/restore@v4
      with:
        path: .prep-gdb
        key: prep-gdb-${{ inputs.name }}-${{ github.run_id }}-${{ github.run_attempt }}
        restore-keys: prep-gdb-${{ inputs.name }}-
    - shell: bash
      env:
        ARGUMENTS: ${{ inputs.arguments }}
        TOTAL: ${{ inputs.total }}
      run: |
        read -ra arguments <<< "$ARGUMENTS"
        ~/.prep-gdb-tool/bin/prep-gdb test --total "$TOTAL" --html races.html "${arguments[@]}"
    - if: always()
      uses: actions/cache/save@v4
      with:
        path: .prep-gdb
        key: prep-gdb-${{ inputs.name }}-${{ github.run_id }}-${{ github.run_attempt }}
    - if: always()
      uses: actions/upload-artifact@v4
      with:
        name: ${{ inputs.name }}
        path: races*
        if-no-files-found: ignore

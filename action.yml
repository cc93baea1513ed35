name: Set up knee
description: Installs knee with its AppArmor profile, so that a job can test on a bad network with no sudo.

inputs:
  version:
    description: The tag of a release. By default, the one that this action is used at.
    required: false
  deb:
    description: A .deb to install in place of a release's.
    required: false

runs:
  using: composite
  steps:
    - shell: bash
      env:
        DEB: ${{ inputs.deb }}
        TAG: ${{ inputs.version || github.action_ref }}
        GH_REPO: ${{ github.action_repository }}
        GH_TOKEN: ${{ github.token }}
      run: '"$GITHUB_ACTION_PATH/packaging/set-up-runner"'

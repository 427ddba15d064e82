# Read by packaging/release, which sets the variables.
name: onefold
arch: ${GOARCH}
version: ${VERSION}
section: net
maintainer: The Onefold project
license: Apache-2.0
description: |-
  deduplicating S3 gateway
  An S3 server that stores repeated data once and compresses the rest.
depends: [passwd]
recommends: [ca-certificates]
umask: 0o022
contents:
  - {src: "${STAGE}/onefold", dst: /usr/bin/onefold, expand: true}
  - {src: "${STAGE}/completions/onefold.bash", dst: /usr/share/bash-completion/completions/onefold, expand: true}
  - {src: "${STAGE}/completions/onefold.zsh", dst: /usr/share/zsh/vendor-completions/_onefold, expand: true}
  - {src: "${STAGE}/completions/onefold.fish", dst: /usr/share/fish/vendor_completions.d/onefold.fish, expand: true}
  - {src: packaging/onefold.service, dst: /lib/systemd/system/onefold.service}
  - {src: packaging/onefold.default, dst: /etc/default/onefold, type: config|noreplace, file_info: {mode: 0o600}}
  - {src: docs, dst: /usr/share/doc/onefold, type: tree}
  - {src: LICENSE, dst: /usr/share/doc/onefold/copyright}
scripts:
  postinstall: packaging/postinst
  preremove: packaging/prerm

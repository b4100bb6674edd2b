# The hosts of ../cluster.toml, and what site.yml puts on them. Paths are relative to this file.
tactus:
  hosts:
    # A host runs the daemons whose addresses have its name. To reach it by another, set
    # ansible_host.
    198.51.100.1:
    198.51.100.2:
    198.51.100.3:
  vars:
    ansible_user: root  # Or a user who may use sudo.
    tactus_config: ../cluster.toml
    tactus_package: ../tactus_0.1.0_amd64.deb
    # Files to copy to /etc/tactus/plugins, which the setting `plugins` must then name.
    tactus_plugins: []
    # From `tactus credentials init`. Each host gets only its own daemon-HOST.pem, and etcd.pem if
    # the setting `etcd_credentials` is used.
    tactus_credentials: ../credentials

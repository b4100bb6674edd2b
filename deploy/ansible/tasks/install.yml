# Every file is replaced by renaming, so a running daemon keeps what it has loaded.

- name: Make room for the package
  ansible.builtin.file:
    path: /var/cache/tactus
    state: directory
    mode: "0755"

- name: Copy the package
  ansible.builtin.copy:
    src: "{{ tactus_files.package }}"
    dest: /var/cache/tactus/tactus.deb
    mode: "0644"

# Not the apt module, which passes over a new build of the same version.
- name: Install the package
  ansible.builtin.shell: |
    set -e
    cd /var/cache/tactus
    if sha256sum --status --check installed.sha256 && test -x /usr/bin/tactus-node; then exit; fi
    apt-get -q update || true
    apt-get -q install -y --reinstall --allow-downgrades -o DPkg::Lock::Timeout=300 ./tactus.deb
    sha256sum tactus.deb >installed.sha256
  environment:
    DEBIAN_FRONTEND: noninteractive
  register: tactus_installed
  changed_when: tactus_installed.stdout != ''

- name: Make the folders
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    mode: "0755"
  loop: [/etc/tactus, /etc/tactus/plugins]

- name: Make the data folders
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    owner: tactus
    group: tactus
    mode: "0700"
  loop: "{{ tactus_here | map(attribute='data_dir') | select }}"

- name: Copy the plugins
  ansible.builtin.copy:
    src: "{{ item }}"
    dest: /etc/tactus/plugins/
    mode: "0644"
  loop: "{{ tactus_files.plugins }}"

- name: List the plugins
  ansible.builtin.find:
    paths: /etc/tactus/plugins
    patterns: "*.so"
  register: tactus_found

- name: Remove those that are no longer wanted
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: "{{ tactus_found.files | map(attribute='path') }}"
  when: item | basename not in tactus_files.plugins | map('basename')

- name: Copy this host's credentials
  ansible.builtin.copy:
    src: "{{ item.from }}"
    dest: "{{ item.to }}"
    owner: root
    group: tactus
    mode: "0640"
  diff: false
  loop: "{{ tactus_pems }}"

- name: Copy cluster.toml
  ansible.builtin.copy:
    src: "{{ tactus_files.config }}"
    dest: /etc/tactus/cluster.toml
    mode: "0644"

- name: Run tactus doctor with a node's user and limits
  ansible.builtin.command: >-
    systemd-run --quiet --wait --pipe --collect --uid=tactus
    --property=LimitMEMLOCK=infinity --property=LimitNOFILE=65536
    tactus doctor --config /etc/tactus/cluster.toml --id {{ item }}
  loop: "{{ tactus_here | selectattr('role', '==', 'node') | map(attribute='id') }}"
  changed_when: false

# Changes nothing. It compares the files here with those that each host's daemons started with.

- name: Find the files
  ansible.builtin.set_fact:
    tactus_files:
      config: "{{ [inventory_dir, tactus_config] | path_join | realpath }}"
      package: "{{ [inventory_dir, tactus_package] | path_join }}"
      plugins: "{{ [inventory_dir] | product(tactus_plugins | default([])) | map('list') | map('path_join') }}"
      credentials: "{{ [inventory_dir, tactus_credentials | default('')] | path_join }}"

- name: Check cluster.toml
  ansible.builtin.command:
    argv: [tactus, config, check, "{{ tactus_files.config }}"]
  delegate_to: localhost
  become: false
  run_once: true
  check_mode: false
  changed_when: false
  register: tactus_checked

- name: Read the settings
  vars:
    settings: "{{ tactus_checked.stdout | tactus_from_toml }}"
    pems:
      - from: "{{ tactus_files.credentials }}/daemon-{{ inventory_hostname }}.pem"
        to: "{{ settings.credentials | default('') }}"
      - from: "{{ tactus_files.credentials }}/etcd.pem"
        to: "{{ settings.etcd_credentials | default('') }}"
  ansible.builtin.set_fact:
    tactus_settings: "{{ settings }}"
    tactus_all: "{{ settings | tactus_daemons }}"
    tactus_here: "{{ settings | tactus_daemons | selectattr('host', '==', inventory_hostname) }}"
    tactus_pems: "{{ pems | selectattr('to') }}"

- name: Check that the inventory and cluster.toml name the same hosts
  vars:
    strays: "{{ tactus_all | map(attribute='host') | symmetric_difference(groups.tactus) | sort }}"
  ansible.builtin.assert:
    that: not strays
    fail_msg: "only one of cluster.toml and the inventory names {{ strays | join(', ') }}"
    quiet: true
  run_once: true

# The check above has joined any relative path to the file's folder on this machine.
- name: Check that cluster.toml has only absolute paths
  vars:
    folder: "{{ tactus_files.config | dirname }}"
    paths: "{{ tactus_all | map(attribute='data_dir') + tactus_pems | map(attribute='to') + tactus_settings.plugins }}"
    relative: "{{ paths | select('match', (folder | regex_escape) ~ '/') }}"
  ansible.builtin.assert:
    that: not relative or folder == '/etc/tactus'
    fail_msg: "in cluster.toml, give an absolute path on the hosts for {{ relative | join(', ') }}"
    quiet: true
  run_once: true

- name: Check that cluster.toml loads the plugins
  ansible.builtin.assert:
    that: tactus_settings.plugins | select('match', '/etc/tactus/plugins(/|$)') | list
    fail_msg: tactus_plugins has files, so cluster.toml needs plugins = ["/etc/tactus/plugins"]
    quiet: true
  run_once: true
  when: tactus_files.plugins

- name: Take fingerprints
  vars:
    # What all nodes must agree on. The package holds plugins too.
    shared:
      files: "{{ ([tactus_files.package] + tactus_files.plugins) | tactus_fingerprint }}"
      settings: "{{ tactus_settings | tactus_agreed }}"
      tls: "{{ tactus_settings.credentials | default('') != '' }}"
    own: "{{ ([tactus_files.config] + tactus_pems | map(attribute='from')) | tactus_fingerprint }}"
  ansible.builtin.set_fact:
    tactus_wanted:
      shared: "sha256:{{ shared | to_json(sort_keys=true) | hash('sha256') }}"
      own: "{{ own }}"

- name: Ask which daemons are running
  ansible.builtin.command:
    argv: [systemctl, list-units, --plain, --no-legend, --state=active, "tactus-*@*.service"]
  check_mode: false
  changed_when: false
  register: tactus_active

- name: Read what they started with
  ansible.builtin.slurp:
    src: /etc/tactus/deployed.json
  failed_when: false
  register: tactus_record

- name: Compare
  vars:
    running: "{{ tactus_active.stdout != '' }}"
    deployed: "{{ tactus_record.content | b64decode | from_json if 'content' in tactus_record else {} }}"
  ansible.builtin.set_fact:
    tactus_disagrees: "{{ running and deployed.shared | default('') != tactus_wanted.shared }}"
    tactus_outdated: "{{ running and deployed != tactus_wanted }}"

- name: Decide
  vars:
    downtime: "{{ ansible_play_hosts | map('extract', hostvars, 'tactus_disagrees') is any }}"
  ansible.builtin.set_fact:
    tactus_needs_downtime: "{{ downtime }}"
    tactus_needs_restart: "{{ tactus_outdated and not downtime }}"

- name: Check that the whole cluster may be stopped
  ansible.builtin.assert:
    that:
      - tactus_allow_downtime | default(false) | bool
      - not groups.tactus | difference(ansible_play_hosts)
    fail_msg: >-
      The package, the plugins, protocol, fabric, workers, cache, cache_lease, rdma_atomics or the
      use of TLS is not known to be what the daemons are running with, and nodes that differ in
      those cannot work together. Nothing was changed. To stop the whole cluster for it, run this
      on all hosts with
      -e tactus_allow_downtime=true.
    quiet: true
  run_once: true
  when: tactus_needs_downtime

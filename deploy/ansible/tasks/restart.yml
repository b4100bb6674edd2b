- name: Wait, in case another daemon has failed meanwhile
  ansible.builtin.import_tasks: wait.yml

- name: Restart {{ tactus_daemon.unit }}
  ansible.builtin.systemd:
    name: "{{ tactus_daemon.unit }}"
    state: restarted

- name: Ask for its process
  ansible.builtin.command:
    argv: [systemctl, show, --value, --property=MainPID, "{{ tactus_daemon.unit }}"]
  changed_when: false
  register: tactus_process

# Until the cluster knows the new process, "healthy" may still speak of the old one.
- name: Wait for that process
  ansible.builtin.import_tasks: wait.yml
  vars:
    tactus_awaited:
      - address: "{{ tactus_daemon.address }}"
        pid: "{{ tactus_process.stdout }}"

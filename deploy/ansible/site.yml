# Installs and configures a cluster, and restarts its daemons one at a time where that is needed:
#
#   ansible-playbook site.yml
#
# The machine that runs this needs `tactus` too. docs/deployment.md says more.

- name: Work out what has to change
  hosts: tactus
  gather_facts: false
  become: true
  any_errors_fatal: true
  tasks:
    - name: Plan
      ansible.builtin.import_tasks: tasks/plan.yml

- name: Install, configure, and start whatever is not running
  hosts: tactus
  gather_facts: false
  become: true
  any_errors_fatal: true
  tasks:
    - name: Stop the whole cluster
      ansible.builtin.import_tasks: tasks/stop.yml
      when: tactus_needs_downtime

    - name: Install
      ansible.builtin.import_tasks: tasks/install.yml

    - name: Record what the daemons start with
      ansible.builtin.import_tasks: tasks/record.yml
      when: not tactus_needs_restart

    - name: Start the daemons, now and at boot
      ansible.builtin.systemd:
        name: "{{ item.unit }}"
        state: started
        enabled: true
      loop: "{{ tactus_here }}"
      loop_control:
        label: "{{ item.unit }}"
      when: not ansible_check_mode

    - name: Wait
      ansible.builtin.import_tasks: tasks/wait.yml

- name: Restart one daemon at a time
  hosts: tactus
  gather_facts: false
  become: true
  any_errors_fatal: true
  serial: 1
  tasks:
    - name: Restart
      ansible.builtin.include_tasks: tasks/restart.yml
      loop: "{{ tactus_here }}"
      loop_control:
        loop_var: tactus_daemon
        label: "{{ tactus_daemon.unit }}"
      when: tactus_needs_restart

    # Only now, so that a run that is cut short is taken up again by the next.
    - name: Record what the daemons restarted with
      ansible.builtin.import_tasks: tasks/record.yml
      when: tactus_needs_restart

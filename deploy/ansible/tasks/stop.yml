# Coordinators first, so that no node is evicted.

- name: Stop the coordinators
  ansible.builtin.command:
    argv: [systemctl, stop, "tactus-coordinator@*.service"]
  changed_when: true

# With nobody to hand over to, SIGTERM alone would wait for 10 s.
- name: Interrupt the nodes
  ansible.builtin.command:
    argv: [systemctl, kill, --signal=INT, "tactus-node@*.service"]
  changed_when: true
  failed_when: false

- name: Stop the nodes
  ansible.builtin.command:
    argv: [systemctl, stop, "tactus-node@*.service"]
  changed_when: true

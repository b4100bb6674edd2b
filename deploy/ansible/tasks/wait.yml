- name: Wait until every node is up and every partition has all its copies
  ansible.builtin.command:
    argv: [tactus, status, --json]
  environment:
    TACTUS_CLUSTER: "{{ tactus_all | selectattr('role', '==', 'coordinator') | map(attribute='address') | join(',') }}"
    TACTUS_CREDENTIALS: "{{ tactus_settings.credentials | default('') }}"
  changed_when: false
  register: tactus_status
  until: tactus_status.rc == 0 and tactus_status.stdout | tactus_is_healthy(tactus_awaited | default([]))
  delay: 2
  retries: "{{ tactus_wait_seconds | default(1800) | int // 2 }}"
  when: not ansible_check_mode

- name: Write deployed.json
  ansible.builtin.copy:
    content: "{{ tactus_wanted | to_nice_json }}\n"
    dest: /etc/tactus/deployed.json
    mode: "0644"

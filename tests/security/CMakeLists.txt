tactus_python_test(security test_security.py)

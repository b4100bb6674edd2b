tactus_python_test(deploy test_deploy.py)

tactus_test(monitor SOURCES monitor_test.cc USES tactus_dashboard tactus_node)

tactus_python_test(monitor_metrics test_metrics.py)
tactus_python_test(monitor_page test_page.py)
tactus_python_test(monitor_top test_top.py)

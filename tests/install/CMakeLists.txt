# An application cannot link sanitized libraries unless it is sanitized too.
if(NOT TACTUS_SANITIZE)
  tactus_python_test(install test_install.py)
endif()

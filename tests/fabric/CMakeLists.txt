tactus_test(fabric SOURCES contract_test.cc parts_test.cc verbs_faults.cc
            USES tactus_fabric tactus_sim_fabric LABELS concurrent)
target_link_options(fabric_test PRIVATE
                    LINKER:--wrap=ibv_create_ah,--wrap=ibv_create_cq,--wrap=ibv_get_async_event)

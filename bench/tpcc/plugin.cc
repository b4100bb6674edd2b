#include "bench/tpcc/calls.h"
#include "bench/tpcc/tasks.h"
#include "bench/workload/audit.h"
#include "bench/workload/job.h"

TACTUS_PLUGIN(registry) {
  using namespace tactus::bench;
  using namespace tactus::bench::tpcc;
  registry.add_procedure(kProcedures[kNewOrder], new_order);
  registry.add_procedure(kProcedures[kPayment], payment);
  registry.add_procedure(kProcedures[kOrderStatus], order_status);
  registry.add_procedure(kProcedures[kDelivery], delivery);
  registry.add_procedure(kProcedures[kStockLevel], stock_level);

  registry.add_procedure("tpcc.load_items", load_items);
  registry.add_procedure("tpcc.load_warehouse", load_warehouse);
  registry.add_procedure("tpcc.load_stock", load_stock);
  registry.add_procedure("tpcc.load_customers", load_customers);
  registry.add_procedure("tpcc.load_orders", load_orders);

  registry.add_procedure("tpcc.audit_warehouse", audit_warehouse, kAuditOptions);
  registry.add_procedure("tpcc.audit_orders", audit_orders, kAuditOptions);
  registry.add_procedure("tpcc.audit_history", audit_history, kAuditOptions);
  registry.add_procedure("tpcc.audit_customers", audit_customers, kAuditOptions);
  registry.add_procedure("tpcc.audit_stock", audit_stock, kAuditOptions);

  registry.add_job("tpcc.run", make_job<Calls>);
}

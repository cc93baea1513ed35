//! The core's time for one packet, with no device and no system call.

mod common;

use common::{LARGE, SMALL, Workload};
use criterion::Criterion;

const KINDS: &[&str] = &["fifo", "decbit", "selective", "fq_codel"];

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for kind in KINDS {
        let workloads: [(&str, &dyn Fn() -> Workload); 3] = [
            ("packet", &|| Workload::small_packets(SMALL, kind)),
            ("packet among 100,000 streams", &|| Workload::small_packets(LARGE, kind)),
            ("bundle of 44", &|| Workload::gso(kind)),
        ];
        for (name, build) in workloads {
            let mut workload = None;
            criterion.bench_function(&format!("{kind}/{name}"), |bencher| {
                let workload = workload.get_or_insert_with(build);
                bencher.iter(|| workload.step());
            });
        }
    }
    criterion.final_summary();
}

//! The Python package's own tests, as an ordinary user with plain pytest.

use crate::lab::{Lab, python};

fn pytest(arguments: &str) -> String {
    let (lab, project) = (Lab::new(), env!("CARGO_MANIFEST_DIR"));
    // That user may not be able to reach the checkout.
    let set_up = format!(
        "mkdir site; cp -r {project}/python .
         mount --bind $({} -c 'import site; print(site.getsitepackages()[0])') site",
        python()
    );
    lab.run_as_nobody(
        &set_up,
        &format!(
            "PYTHONPATH=$PWD/python:$PWD/site /usr/bin/python3 -m pytest -p no:cacheprovider \
             --basetemp $PWD/t {arguments}"
        ),
    )
}

#[test]
fn redis_meets_each_fault_and_the_package_keeps_its_promises_under_xdist_with_no_root() {
    let said = pytest("-n 2 python/tests --ignore python/tests/test_browser.py");
    assert!(said.contains(" passed") && !said.contains("skipped"), "{said}");
}

#[test]
fn a_browser_loads_slowly_and_goes_offline_with_no_root() {
    assert!(pytest("python/tests/test_browser.py").contains("1 passed"));
}

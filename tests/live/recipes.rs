//! The manual's recipes for tests, as they are printed there.

use std::net::TcpListener;

use crate::lab::{Lab, python};
use crate::{manual, ports};

const PAGE: &str = "docs/programs.md";

fn recipe(language: &str) -> String {
    manual::blocks(PAGE, language).pop().unwrap()
}

#[test]
fn the_recipes_for_pytest_cargo_and_the_socket_work() {
    let lab = Lab::new();
    lab.write("test_recipe.py", recipe("python"));
    let said = lab.run(&format!(
        "KNEE_BINARY=$(command -v knee) {} -m pytest -W error::knee.UnmetWarning",
        python()
    ));
    assert!(said.contains("1 passed"), "{said}");

    lab.write("recipe.rs", recipe("rust"));
    assert!(
        lab.run("rustc --edition 2024 --test -D warnings recipe.rs && ./recipe")
            .contains("1 passed")
    );

    let said = lab.run(manual::blocks(PAGE, "sh").iter().find(|it| it.contains("socat")).unwrap());
    let lines = Vec::from_iter(said.lines());
    assert!(
        lines[0].parse::<u16>().is_ok() && lines[1..] == [r#"{"ok":true,"warnings":[]}"#; 2],
        "{said}"
    );
}

#[test]
fn each_toxics_form_is_taken() {
    let (lab, server) = (Lab::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let _knee = ports::start(&lab, &format!("--proxy 0:{}", server.local_addr().unwrap()));
    let page = manual::page(PAGE);
    let forms = Vec::from_iter(
        page.lines().filter_map(|line| line.split_once("| `port.")?.1.split_once('`')),
    );
    assert_eq!(forms.len(), 7);
    let before = lab.stats("client")["settings"].take();
    for (form, _) in forms {
        lab.run(&format!("knee set -s knee.sock 'port.{}'", form.replace(' ', "' '")));
        let after = lab.stats("client");
        assert!(after["settings"] != before || after["rules"].is_array(), "{form}");
        lab.run("knee set -s knee.sock --restore");
    }
}

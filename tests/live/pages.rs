//! The pages, as Chromium lays them out.

use crate::lab::Lab;

/// Frames a page at a width, and writes down what cannot be read there.
const INSPECTOR: &str = r#"<iframe id="f" src="PAGE" width="WIDTH" height="900" style="border:0"></iframe><script>
f.onload = () => {
  const page = f.contentDocument, all = query => [...page.querySelectorAll(query)], box = it => it.getBoundingClientRect();
  const overlap = all(".ticks").flatMap(axis => [...axis.children].filter(it => it.nextSibling && box(it).right > box(it.nextSibling).left));
  const style = f.contentWindow.getComputedStyle(page.body), widest = Math.max(...all(".plot").map(it => box(it).width));
  document.body.textContent = ["wide", page.documentElement.scrollWidth > WIDTH, "overlaps", overlap.length,
    "fills", widest > 0.7 * WIDTH, "requests", f.contentWindow.performance.getEntriesByType("resource").length,
    "paper", style.backgroundColor].join(" ");
};</script>"#;

#[test]
fn the_labs_pages_name_their_paths_and_can_be_read_narrow_and_wide_light_and_dark() {
    let lab = Lab::new();
    lab.run(
        "for queue in fifo codel; do
            knee link -q --rate 10mbit --delay 10ms --queue $queue --at 1s:rate=5mbit --report $queue.html --record $queue.jsonl \
                --server 'iperf3 -s -1' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER -C cubic -t 2 # <i>'
        done; knee report fifo.jsonl codel.jsonl",
    );
    let [page, both] = ["codel.html", "comparison.html"].map(|name| lab.read(name));
    for wanted in [
        "<title>10 Mbit/s, 10 ms, codel",
        "# &lt;i&gt;",
        "server.rate = 5mbit",
        "ECN marks a second",
        "capacity: 10&#10;",
        "capacity: 5&#10;",
        "Distribution",
    ] {
        assert!(page.contains(wanted), "{wanted}");
    }
    assert!(both.contains("Goodput against delay") && both.contains("10 Mbit/s, 10 ms, fifo"));

    for (name, width, scheme, paper) in [
        ("codel.html", 400, 1, "255, 255, 255"),
        ("codel.html", 1600, 0, "17, 21, 26"),
        ("comparison.html", 400, 0, "17, 21, 26"),
    ] {
        lab.write(
            "inspector.html",
            INSPECTOR.replace("PAGE", name).replace("WIDTH", &width.to_string()),
        );
        let seen = lab.run(&format!(
            "HOME=$PWD chromium --headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
             --disable-component-update --disable-sync --user-data-dir=profile --allow-file-access-from-files --hide-scrollbars \
             --blink-settings=preferredColorScheme={scheme} --dump-dom file://$PWD/inspector.html 2> /dev/null"
        ));
        let wanted = format!("wide false overlaps 0 fills true requests 0 paper rgb({paper})");
        assert!(seen.contains(&wanted), "{name} at {width}: {seen}");
    }
}

#[test]
fn the_papers_index_leads_to_pages_that_say_what_is_claimed() {
    let lab = Lab::new();
    lab.run("knee papers cute-power --out out");
    assert!(lab.read("out/index.html").contains(r#"href="cute-power.html""#));
    assert!(lab.read("out/cute-power.html").contains("claims that power peaks"));
}

#[test]
fn a_page_lists_only_the_settings_that_changed_something() {
    let lab = Lab::new();
    let script = "for keys in port.server.down=true \"port.*.down=false port.*.rate=10000kbit port.*.loss=0\"; \
                  do sleep 0.2; set -f; knee set $keys; done; sleep 0.2";
    lab.run(&format!("knee link --rate 10mbit --report page --server true -- sh -ec '{script}'"));
    let page = lab.read("page");
    let changes = page.lines().filter_map(|line| line.split_once(") At ")?.1.split_once(" s: "));
    assert_eq!(
        Vec::from_iter(changes.map(|(_, change)| change)),
        ["server.down = true</p>", "server.down = false</p>"]
    );
}

#[test]
fn the_headlines_say_where_packets_were_dropped() {
    let lab = Lab::new();
    let ping = "sh -c 'ping -c 10 -i 0.02 -W 0.2 $KNEE_PEER'";
    lab.run(&format!(
        "knee link --up-rate 1mbit --down-drop 1..3 --report page --server true -- {ping}"
    ));
    assert!(tiles(&lab.read("page")).contains("dropped toward client 30%"));
    assert!(!tiles(&lab.read("page")).contains("dropped 0%"));
}

#[test]
fn a_live_run_with_only_delays_shows_its_traffic_drops_and_changes() {
    let lab = Lab::new();
    let port = |name, from, to| {
        format!("port.{name} = {{ from = '{from}', to = '{to}', delay = '2ms' }}\n")
    };
    lab.write("s.toml", port("there", "a", "b") + &port("back", "b", "a"));
    let script = "ping -c 5 -i 0.1 b; knee set port.there.down=true; ! ping -c 7 -i 0.1 -W 0.1 b";
    let output =
        lab.run(&format!("knee live s.toml --json --report page -- sh -ec '{script}' | tail -n 1"));
    let json: serde_json::Value = output.parse().unwrap();
    assert!(json["ports"]["there"]["dropped"] == 7.0 && json["ports"]["back"]["packets"] == 5.0);
    assert!(json["summary"]["utilisation"].is_null(), "{json}");
    let page = lab.read("page");
    assert!(tiles(&page).contains("packets dropped 7") && !tiles(&page).contains("utilisation"));
    assert!(page.contains("there.down = true") && page.contains("Delivered rate at there"));
}

/// The text of a page's headlines.
fn tiles(page: &str) -> String {
    let tiles = page.lines().find(|line| line.contains("class=\"tiles\"")).unwrap();
    let texts = tiles.split('<').filter_map(|part| part.split_once('>')).map(|(_, text)| text);
    Vec::from_iter(texts.filter(|text| !text.is_empty())).join(" ")
}

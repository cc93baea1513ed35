use super::owners::rates;
use super::parse_trace;
use crate::net::line::keys::TraceKind;
use crate::net::line::{Capacity, Rates, Steps};
use crate::net::units::Span;

const IPERF: &str = "Connecting to host 10.0.0.1, port 5201
[ ID] Interval           Transfer     Bitrate
[  5]   0.00-0.50   sec   122 KBytes  2.00 Mbits/sec    0    141 KBytes
[  7]   0.00-0.50   sec   122 KBytes  2.00 Mbits/sec    0    141 KBytes
[SUM]   0.00-0.50   sec   244 KBytes  4.00 Mbits/sec    0
[SUM]   0.50-1.00   sec  0.00 Bytes  0.00 bits/sec    0
[SUM]   1.00-1.50   sec  30.5 KBytes   500 Kbits/sec    0
[SUM]   0.00-1.50   sec   275 KBytes  1.50 Mbits/sec    0   sender";

#[test]
fn every_way_to_write_one_trace_of_rates_reads_alike() {
    let rattan = |half: &str, rates: [&str; 3]| {
        let models =
            rates.map(|rate| format!(r#"{{"StaticBwConfig":{{"bw":{rate},"duration":{half}}}}}"#));
        format!(r#"{{"RepeatedBwPatternConfig":{{"pattern":[{}],"count":0}}}}"#, models.join(","))
    };
    let human = rattan(r#""500ms""#, [r#""4Mbps""#, r#""0bps""#, r#""500kbps""#]);
    let plain = rattan(
        r#"{"secs":0,"nanos":500000000}"#,
        [r#"{"gbps":0,"bps":4000000}"#, r#"{"gbps":0,"bps":0}"#, r#"{"gbps":0,"bps":500000}"#],
    );
    let forms = [
        ("0.55\t9\n1.05\t4.0\n1.55\t0\n2.05\t0.5\n", None),
        ("0 4\n0.5 0\n\n1 0.5 # slow\n", Some("s,mbit")),
        ("A drive\ntime_ms,note,throughput_kbps\n0,a,4000\n500,\"b, c\",0\n1000,d,500\n", None),
        ("Time (s);Rate (Mbit/s)\n1700000000,0;4,0\n1700000000,5;0\n1700000001;0,5\n;\n", None),
        ("time (s)  bandwidth [kB/s]\n0 500\n0.5 0\n1 62.5\n", None),
        ("seconds,bits_per_second\n0,4e6\n0.5,0\n1,5e5\n", None),
        ("0s 4 Mbit/s\n500ms 0 bit/s\n1s 500 kbit/s\n", None),
        ("4mbit\n0mbit\n500kbit\n", Some("every 500ms")),
        ("Mbps\n4\n0\n0.5\n", Some("every 0.5s")),
        ("4000\n0\n500\n", Some("kbit every 500ms")),
        ("7,0,4\n7,500,0\n7,1000,0.5\n", Some("-,ms,mbit")),
        (
            "time,mbit\n2024-02-29T23:59:59.5Z,4\n2024-03-01T01:00:00+01:00,0\n2024-03-01T00:00:00.5Z,0.5\n",
            None,
        ),
        (
            "when,mbit\n2024-02-29 23:59:59.5,4\n2024-03-01 00:00:00,0\n2024-03-01 00:00:00.5,0.5\n",
            None,
        ),
        ("10:00:59.5 4\n10:01:00 0\n10:01:00.5 0.5\n", Some("s,mbit")),
        (
            "Mode,Cell,Up,Down,State,At\nLTE,A,9,4000,D,0\n5G,-,9,0,I,500\n5G,B,-,500,D,1000\n",
            Some("at=ms, Down=kbit"),
        ),
        ("s\tmbit\n0\t4,0\n0,5\t0\n1\t0,500\n", None),
        (IPERF, None),
        (
            r#"{"intervals":[{"sum":{"start":0,"end":0.5,"bits_per_second":4e6}},{"sum":{"start":0.5,"end":1,"bits_per_second":0}},{"sum":{"start":1,"end":1.5,"bits_per_second":5e5}}]}"#,
            None,
        ),
        (&human, None),
        (&plain, None),
        (r#"{"TraceBwConfig":{"pattern":[["500ms",["4Mbps","0bps","500kbps"]]]}}"#, None),
    ];
    let steps = Steps::new([4_000_000, 0, 500_000].map(|rate| (Span::millis(500), rate))).unwrap();
    let expected = Capacity::Rates(Rates::new(steps).unwrap().into());
    for (text, format) in forms {
        let capacity = parse_trace(text, TraceKind::Rate, format).map(|file| file.capacity);
        assert_eq!(capacity.as_ref(), Ok(&expected), "{text}");
    }
}

#[test]
fn delays_and_losses_come_alone_or_beside_the_rate() {
    let in_steps = |values: [u64; 2]| values.map(|value| (Span::millis(10), value));
    let delays =
        Steps::new(in_steps([30, 20]).map(|(lasts, millis)| (lasts, Span::millis(millis))));
    let losses =
        Steps::new(in_steps([0, u32::MAX.into()]).map(|(lasts, loss)| (lasts, loss as u32)));
    let theaterq = "10000,30000000,5000000,0,0\n10000,20000000,0,4294967295,7\n";
    let spreadsheet = "t (ms),rate (mbit),Delay (ms),loss %\n0,5,30,0\n10,5,20,100\n";
    for (text, wanted) in [
        ("30\n20\n", TraceKind::Delay),
        (theaterq, TraceKind::Rate),
        (spreadsheet, TraceKind::Loss),
    ] {
        let measured = parse_trace(text, wanted, None).unwrap().measured;
        assert_eq!(measured.delay.as_deref(), delays.as_ref(), "{text}");
        assert_eq!(
            measured.loss.as_deref(),
            losses.as_ref().filter(|_| wanted != TraceKind::Delay)
        );
    }
    let limit = parse_trace(theaterq, TraceKind::Rate, None).unwrap().measured.limit.unwrap();
    assert_eq!([0, 10].map(|millis| limit.at(Span::millis(millis))), [u32::MAX, 7]);
}

#[test]
fn a_wide_table_lists_its_columns_and_is_read_by_their_names() {
    let text = "Timestamp,Speed,Operator,DL_bitrate,UL_bitrate\n2020.02.13_23.59.58,31,B,900,7\n\
                2020.02.13_23.59.58,31,B,1000,7\n2020.02.14_00.00.01,0,B,3000,-\n";
    let read = |format| parse_trace(text, TraceKind::Rate, format).map(|file| file.capacity);
    assert!(
        read(None).unwrap_err().ends_with("are Timestamp, Speed, Operator, DL_bitrate, UL_bitrate")
    );
    assert_eq!(
        read(Some("Timestamp=s,DL_bitrate=kbit")),
        Ok(rates([(3000, 1_000_000), (3000, 3_000_000)]))
    );
    assert!(read(Some("Timestamp=s,DL=kbit")).unwrap_err().contains("no column is called \"DL\""));
}

#[test]
fn a_unit_in_the_file_is_never_overruled_in_silence() {
    let read = |text, format| parse_trace(text, TraceKind::Rate, format).unwrap();
    for (format, warnings) in [(None, 1), (Some("every 1s"), 0), (Some("mbit every 1s"), 0)] {
        let file = read("1.5,Mbits/sec\n500,Kbits/sec\n1,KBytes/sec\n", format);
        assert_eq!(file.capacity, rates([(1000, 1_500_000), (1000, 500_000), (1000, 8192)]));
        assert_eq!(file.warnings.len(), warnings);
    }
    assert!(read("4,5\n3,2\n", Some("mbit every 1s")).warnings[0].contains("decimal points"));
    let headed = "time (s),rate (kbit/s)\n0,4\n";
    assert!(read(headed, Some("s,mbit")).warnings[0].contains("\"rate (kbit/s)\""));
    assert!(read(headed, Some("s,kbit")).warnings.is_empty());
}

#[test]
fn half_of_each_rtt_of_ping_or_irtt_is_a_delay_and_no_answer_is_a_loss() {
    let reply = |stamp: &str, sequence: u16, millis: &str| {
        format!("{stamp}64 bytes from ::1: icmp_seq={sequence} ttl=64 time={millis} ms\n")
    };
    let bare = reply("", 65_535, "40.0") + &reply("", 2, "10.0") + &reply("", 0, "900");
    let summed = format!(
        "PING ::1\n{bare}\n4 packets transmitted, 3 received, 25% packet loss, time 600ms\n"
    );
    let stamped =
        reply("[10.04] ", 1, "40.0") + &reply("[10.61] ", 4, "10.0") + &reply("[11.1] ", 2, "900");
    let irtt = r#"{"config":{"params":{"interval":200000000}},"round_trips":[{"delay":{"rtt":40000000}},
        {"delay":{"rtt":900000000}},{"lost":"true","delay":{}},{"delay":{"rtt":10000000}}]}"#;
    for (text, format) in
        [(&*bare, Some("every 200ms")), (&summed, None), (&stamped, None), (irtt, None)]
    {
        let file = parse_trace(text, TraceKind::Delay, format).unwrap();
        let (delays, losses) = (file.measured.delay.unwrap(), file.measured.loss.unwrap());
        let times = [1, 201, 401, 601, 801].map(Span::millis);
        let expected = [20, 450, 450, 5, 20].map(Span::millis);
        assert_eq!(times.map(|at| delays.at(at)), expected, "{text}");
        assert_eq!(times.map(|at| losses.at(at)), [0, 0, u32::MAX, 0, 0]);
        assert!(file.warnings.is_empty());
    }
    assert!(parse_trace(&bare, TraceKind::Delay, None).unwrap().warnings[0].contains("a second"));
}

#[test]
fn a_random_model_of_rattans_keeps_its_mean() {
    let text = r#"{"NormalizedBwConfig":{"mean":"12Mbps","std_dev":"1Mbps","duration":"10s","step":"1ms"}}"#;
    let mean = parse_trace(text, TraceKind::Rate, None).unwrap().capacity.mean_rate().unwrap();
    assert!(
        mean.as_bits_per_second().abs_diff(12_000_000) < 50_000
            && mean.as_bits_per_second() != 12_000_000
    );
}

#[test]
fn no_unit_is_guessed_and_each_fault_names_its_line() {
    let cases = [
        ("4.5\n3.2\n", "1: \"4.5\" is not a whole number of milliseconds. A bare column"),
        ("12\n9\n", "--trace-format"),
        ("0,4\n1,5\n", "1: these numbers have no units"),
        ("0\t4000\n1000\t5000\n", "no units"),
        ("time,rate\n0,4\n1,5\n", "2: a column has no unit"),
        ("4 Mbit/s\n5 Mbit/s\n", "how long each row holds"),
        ("s,up_mbps,down_mbps\n0,1,2\n", "two columns"),
        ("0\t4\n2\t5\n1\t6\n", "3: its time is before"),
        ("0\t4\n1\t-5\n", "2: a rate is negative"),
        ("0\t4\n1\tNaN\n", "2: \"NaN\" is not a number"),
        ("NaN\t4\n1\t5\n", "1: "),
        ("s,mbit\n0,4\n#DIV/0!,5\n", "3: \"#DIV/0!\" is not a number"),
        ("0\t4\n1\n", "2: it has no cell in column 2"),
        ("0 n/a\n1 5\n", "1: \"n/a\" is not a number: give the row a value"),
        ("0 4\n1 n/a\n", "2: \"n/a\" is not a number: give the row a value"),
        ("0 4,5\n1 3,5\n", "1: \"0 4\" is not a number. If its commas are decimal points"),
        ("s\tmbit\n0\t1,500\n", "2: \"1,500\" is not a number. If its commas"),
        ("s,mbit\n0,4\n1,3,5\n", "3: it has 3 cells, and the first row has 2. If its commas"),
        ("time (s),rate (mbit)\n", "it has no rows"),
        ("[{\"t\": 0, \"mbit\": 4}]", "it is a JSON array"),
        ("0\t0\n1\t0\n", "zero throughout"),
        ("time_s,delay_ms\n0,1\n", "it would do for `delay_trace`"),
        ("{\"x\":\n", "2: EOF"),
        (r#"{"RepeatedBwPatternConfig":{"pattern":[],"count":0}}"#, "is empty"),
        (r#"{"SawtoothBwConfig":{"bottom":"9Mbps","top":"1Mbps"}}"#, "bounds do not fit"),
    ];
    for (text, cause) in cases {
        let error = parse_trace(text, TraceKind::Rate, None).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
    assert!(
        parse_trace("1\n2\n", TraceKind::Loss, None).unwrap_err().contains("--loss-trace-format")
    );
}

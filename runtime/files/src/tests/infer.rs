//! Files with no table give the columns and rows of a clean file.

use std::io::Write;

use itertools::Itertools;
use xdb_ir::Type;
use xdb_ir::catalog::Column;

use super::{load_rows, options, shown};
use crate::{Files, Interrupt};

const CLEAN: &str = "id,name,price,day,ok\n1,Zoë,1234.50,2024-02-01,true\n2,\"a, \"\"b\"\"\",,2024-12-25,false\n";
const TABLE: &str = "id BIGINT, name TEXT, price DECIMAL(18,2), day DATE, ok BOOLEAN: \
                     1|Zoë|1234.50|2024-02-01|true; 2|a, \"b\"|NULL|2024-12-25|false";

/// The inferred columns and the rows, or the error.
pub fn read(name: &str, bytes: &[u8], given: &[(&str, &str)]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    let description =
        match Files::default().describe(path.to_str().unwrap(), &options(given).unwrap(), &Interrupt::default()) {
            Ok(description) => description,
            Err(error) => return error.to_string().replace(&format!("{}/", folder.path().display()), ""),
        };
    let columns = description.columns.iter().map(|(name, ty)| Column::new(name.as_str(), *ty)).collect_vec();
    let detected = description.options.iter().map(|(name, value)| (*name, value.as_str()));
    let rows = load_rows(&path, &columns, &given.iter().copied().chain(detected).collect_vec());
    let heading = columns.iter().map(|column| format!("{} {}", column.name, column.ty)).join(", ");
    rows.map_or_else(|error| error, |rows| format!("{heading}: {}", shown(&rows, &columns)))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn saved_forms_give_the_clean_table() {
    let delimited = |delimiter: &str| CLEAN.replace(',', delimiter).replace(&format!("a{delimiter} "), "a, ");
    let texts = [
        CLEAN.to_owned(),
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\n\n,,,,\n"),
        CLEAN.replace("id,name", " id , name "),
        CLEAN.replace(",,", ",NULL,"),
        CLEAN.replace(",,", ",N/A,").replace("true", "Yes").replace("false", "NO"),
        CLEAN.replace("1234.50", "\"1,234.50\""),
        CLEAN.replace("2024-02-01", "01/02/2024").replace("2024-12-25", "25/12/2024"),
        CLEAN.replace("2024-02-01", "2/1/2024").replace("2024-12-25", "12/25/2024"),
        CLEAN.replace("2024-02-01", "1 Feb 2024").replace("2024-12-25", "\"December 25, 2024\""),
        format!("Sales\n\nprinted today,,,,\n{CLEAN}"),
        format!("sep=:\n{}", delimited(":")),
        delimited(";").replace("1234.50", "1.234,50"),
        delimited("\t"),
        delimited(", "),
        delimited("|").replace('\n', "|\n"),
    ];
    for text in &texts {
        assert_eq!(read("in.csv", text.as_bytes(), &[]), TABLE, "{text}");
    }
    let utf16 = format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect_vec();
    let western = encoding_rs::WINDOWS_1252.encode(CLEAN).0.into_owned();
    for bytes in [gzip(&utf16), utf16, western, zstd::encode_all(CLEAN.as_bytes(), 1).unwrap()] {
        assert_eq!(read("in", &bytes, &[]), TABLE);
    }
    let objects = [
        r#"{"id": 1, "name": "Zo\u00eb", "price": 1234.50, "day": "2024-02-01", "ok": true}"#,
        r#"{"ok": false, "id": 2, "name": "a, \"b\"", "day": "2024-12-25"}"#,
    ];
    for text in
        [objects.join("\r\n\n"), format!("[{}]", objects.join(",\n")), objects.join(" ").replace(", \"", ",\n\"")]
    {
        assert_eq!(read("in.json", text.as_bytes(), &[]), TABLE, "{text}");
        assert_eq!(read("in", &gzip(text.as_bytes()), &[]), TABLE, "{text}");
    }
}

#[test]
fn types_keep_every_value_and_questions_are_asked() {
    let cases: [&[u8]; 25] = [
        b"zip,phone\n01234,+49\n99999,12",
        b"a,A,,b\n1,2,3,x",
        b"1,x\n2,y",
        b"n\n1\n2.125",
        b"n\n9223372036854775808\n1",
        b"n\n0.30000000000000004\n1.5e-7",
        b"n\n0.123456789012345678901\n1",
        b"code\n12E3\n1",
        b"t\n2024-01-01\n2024-01-01 10:00:00",
        b"t\n2024-01-01T10:00:00+02:00",
        b"t\n2024-01-01 10:00:00.123456789",
        b"version\n1.2.3\n1.10.0",
        b"country,n\nNA,1\nDE,",
        b"ids,n\n\"1,5\",1",
        b"day,n\n01/02/2024,1",
        b"day,n\n25/12/24,1",
        b"a;n\nx;1,234",
        b"a,n\nx,1\ny\nz,3",
        b"a,n\n\xcf\xf0\xe8\xe2\xe5\xf2,1",
        b"",
        b"{\"a\": [1, {\"b\": 2}], \"s\": \"007\", \"n\": 1e3}\n{\"a\": \"x\", \"s\": \"\", \"n\": null}",
        b"{\"a\": 1}\n{\"a\": 2,}",
        b"[{\"a\": 1},\n{\"a\": 2}",
        b"[{\"a\": 1},\n3]",
        b"{\"a\": 1, \"A\": 2}",
    ];
    insta::assert_snapshot!(
        cases.map(|bytes| format!("{}\n    {}\n", bytes.escape_ascii(), read("in", bytes, &[]))).concat()
    );
}

#[test]
fn a_value_after_the_sample_is_never_changed() {
    for (usual, late) in [
        ("7", "007"),
        ("7", "7.5"),
        ("7.25", "7.255"),
        ("2024-01-01", "2024-01-01 10:00"),
        ("1.5e0", "0.1234567890123456789"),
    ] {
        let text = format!("v\n{}{late}\n", format!("{usual}\n").repeat(10_000));
        let error = read("in.csv", text.as_bytes(), &[]);
        assert!(error.starts_with(&format!("in.csv, line 10002, column `v`: '{late}' does not fit")), "{error:.200}");
        assert!(error.ends_with("WITH (types = 'v TEXT')"));
    }
    let text = format!("{}{{\"a\": 1, \"b\": 2}}", "{\"a\": 1}\n".repeat(5000));
    assert!(read("in.jsonl", text.as_bytes(), &[]).starts_with("in.jsonl, line 5001: the table has no column `b`"));
}

#[test]
fn compressed_text_that_is_cut_short_is_an_error() {
    let text = (0..2000).map(|row| format!("{row},x\n")).join("");
    for whole in [gzip(text.as_bytes()), zstd::encode_all(text.as_bytes(), 1).unwrap()] {
        for length in [2, 3, 5, whole.len() / 2, whole.len() - 1] {
            assert!(read("in.csv", &whole[..length], &[]).contains("cut short or damaged"));
        }
    }
}

#[test]
fn arbitrary_text_never_panics() {
    let pieces = [
        "\"", ",", ";", "\n", "\r", " ", "1", "é", "a", "{\"a\":", "}", "[", "]", "-", ".", ":", "e", "/", "2024", "\\",
    ];
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in 0..400 {
        let text: String = (0..rng.usize(..16)).map(|_| rng.choice(pieces).unwrap()).collect();
        assert!(!read(rng.choice(["in.csv", "in.json"]).unwrap(), text.as_bytes(), &[]).is_empty());
    }
}

#[test]
fn json_in_a_western_code_page_is_read_and_other_mistakes_are_named() {
    assert_eq!(read("in.jsonl", b"{\"caf\xe9\": \"Zo\xeb\"}\n", &[]), "café TEXT: Zoë");
    let refusals: [(&[u8], &str); 4] = [
        (b"{\"a\": \"\xcf\xf0\xe8\xe2\xe5\xf2\"}", "WITH (encoding = 'windows-1252')"),
        (b"{\"a\": NaN}\n", "line 1: this is not a valid JSON object: expected value at 'NaN}'"),
        (b"[{\"a\": 1},\n]", "line 2: JSON allows no comma before `]`"),
        (b"// export\n{\"a\": 1}", "line 1: JSON allows no comments"),
    ];
    for (bytes, message) in refusals {
        assert!(read("in.json", bytes, &[]).ends_with(message), "{}", read("in.json", bytes, &[]));
    }
}

#[test]
fn accountants_negative_numbers_load_but_are_never_inferred() {
    let (folder, text) = (tempfile::tempdir().unwrap(), "k,v\n1,\"(1,207.25)\"\n2,7.25-\n");
    let (path, amount) = (folder.path().join("in.csv"), Type::decimal(9, 2));
    std::fs::write(&path, text).unwrap();
    let columns = super::columns(&[("k", Type::Int), ("v", amount)]);
    assert_eq!(shown(&load_rows(&path, &columns, &[]).unwrap(), &columns), "1|-1207.25; 2|-7.25");
    assert_eq!(read("in.csv", text.as_bytes(), &[]), "k BIGINT, v TEXT: 1|(1,207.25); 2|7.25-");
}

#[test]
fn a_first_row_is_never_dropped_or_kept_on_a_guess() {
    let cases = [
        ("01067,5\n10115,6", "column1 TEXT, column2 BIGINT: 01067|5; 10115|6"),
        ("ann,?,1\nbob,3,2", "column1 TEXT, column2 TEXT, column3 BIGINT: ann|?|1; bob|3|2"),
        ("yes,x\nno,y", "column1 BOOLEAN, column2 TEXT: true|x; false|y"),
        ("No,Name\n1,x", "No BIGINT, Name TEXT: 1|x"),
        ("#,name\n1,x", "# BIGINT, name TEXT: 1|x"),
        ("id,2023\n1,5", "id BIGINT, 2023 BIGINT: 1|5"),
        ("shop,2024-01-01\nx,5", "shop TEXT, 2024-01-01 BIGINT: x|5"),
        ("People\nname,city\nann,Rome", "name TEXT, city TEXT: ann|Rome"),
        ("region,0-14,65+\nN,1,2", "region TEXT, 0-14 BIGINT, 65+ BIGINT: N|1|2"),
        ("Sales,,\nregion,2024-01,2024-02\nN,1,2", "region TEXT, 2024-01 BIGINT, 2024-02 BIGINT: N|1|2"),
        (",name\n0,x\n1,y", "column1 BIGINT, name TEXT: 0|x; 1|y"),
        ("ann,555-1234\nbob,555-9876", "column1 TEXT, column2 TEXT: ann|555-1234; bob|555-9876"),
    ];
    for (text, table) in cases {
        assert_eq!(read("in.csv", text.as_bytes(), &[]), table, "{text}");
    }
    for text in [
        "country,2022,2023\nDE,10,11",
        "ann,unknown,1\nbob,3,2",
        "ann,NA\nbob,3",
        "ann,\nbob,3",
        "ann,?\nbob,3",
        "name,2023\nann,gold",
        ",0,1\n0,5,6",
        "land,2022\nDE,1950\nFR,20",
    ] {
        assert!(read("in.csv", text.as_bytes(), &[]).contains("could be a header or data"), "{text}");
    }
    assert_eq!(read("in.csv", b"land,2022\nDE,10", &[("header", "true")]), "land TEXT, 2022 BIGINT: DE|10");
    for text in ["name\nSmith, John\nDoe, Jane", "name,city\nann,Rome,x\nbob,Oslo,y", "By,ann,,\na,b,c,d\nw,x,y,z"] {
        assert!(read("in.csv", text.as_bytes(), &[]).contains("a title or the header; add WITH (skip = 1)"), "{text}");
    }
    let padded = b"id,note,,\nann,Rome,a,b\nbob,Oslo,c,d";
    assert!(read("in.csv", padded, &[("header", "true")]).ends_with("column4 TEXT: ann|Rome|a|b; bob|Oslo|c|d"));
    assert!(read("in.csv", padded, &[("skip", "1")]).ends_with("b TEXT: bob|Oslo|c|d"));
}

#[test]
fn only_numbers_prove_a_decimal_comma_and_json_numbers_have_none() {
    let hosts = read("in.tsv", b"host\tload\n192.168.100.101\t1.250", &[]);
    assert_eq!(hosts, "host TEXT, load DECIMAL(18,3): 192.168.100.101|1.250");
    assert!(read("in.tsv", b"code\tload\n555.123.456\t1.250", &[]).ends_with(": 555.123.456|1.250"));
    assert!(
        read("in.tsv", b"ids\tload\n1,2\t1.250", &[]).contains("column `load`: its numbers would mean something else")
    );
    assert!(read("in.csv", b"price;load\n1,2;1.250", &[]).ends_with(": 1.2|1250"));
    assert!(read("in.csv", b"ids;load\n1,2;1.250", &[("types", "ids TEXT")]).ends_with(": 1,2|1.250"));
    assert_eq!(read("in.jsonl", b"{\"a\": 1.234}", &[("decimal_comma", "true")]), "a DECIMAL(18,3): 1.234");
}

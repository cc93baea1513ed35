//! Users' names, made to fit a link or a legend.

pub fn slug(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-").to_lowercase()
}

/// It cuts the middle, since names often differ only at the end.
pub fn shorten(text: &str, longest: usize) -> String {
    let mut letters: Vec<char> = text.chars().filter(|c| !c.is_control()).collect();
    if letters.len() > longest {
        let kept = (longest - 1) / 2;
        letters.splice(kept..letters.len() - kept, ['…']);
    }
    letters.into_iter().collect()
}

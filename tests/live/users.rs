//! Programs that notice a user namespace. Only real root can become another user, so these need it.

use crate::lab::Lab;

#[test]
fn ssh_reads_the_files_that_root_has_included() {
    let lab = Lab::new();
    let set_up = "mount -t tmpfs -o mode=755 tmpfs /etc/ssh; mkdir /etc/ssh/ssh_config.d
         echo 'Include /etc/ssh/ssh_config.d/*.conf' > /etc/ssh/ssh_config
         echo 'include=nested' > /etc/ssh/ssh_config.d/a.conf; echo 'Port 2222' > /etc/ssh/nested";
    let said = lab.run_as_nobody(set_up, "knee link -q -- ssh -G site.test | grep '^port '");
    assert_eq!(said, "port 2222\n");
}

#[test]
fn bubblewrap_runs_and_so_does_ip() {
    let lab = Lab::new();
    let said = lab.run_as_nobody(
        "",
        "link='knee link -q --server true' sandbox='bwrap --dev-bind / / echo'
         $link -- $sandbox first; $link --drop-caps -- sh -c \"$sandbox second\"
         $link -- sh -c \"$sandbox never\" 2>&1 | grep -o -e --drop-caps
         $link -- ip address add 192.0.2.1/32 dev lo",
    );
    assert_eq!(said, "first\nsecond\n--drop-caps\n");
}

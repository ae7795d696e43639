# The geometry and noise of one of your scans. Add any keyword of lti.load, as in +geometry.arc="-60:60".
_target_: lti.training.own_scanner.OwnScanner
scan: ???

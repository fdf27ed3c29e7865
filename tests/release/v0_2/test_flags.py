"""Every command of release 0.2.0, and every flag of each. One that ends in = takes a value."""

import pytest

from flatrec.cli.main import run

_EXPERIMENT = (
    "spectra= lmax= experiment= noise-t= noise-p= noise-e= noise-b= beam= beam-p= transfer= transfer-p="
    " noise-deconvolved noise-follows-ivar lmin= lmin-t= lmin-p= lmin-e= lmin-b= lmax-t= lmax-p= lmax-e= lmax-b="
    " lx-min= ly-min= knee-t= knee-p= slope-t= slope-p= foreground-t= foreground-p= pixel-window"
)
_COVERAGE = "pixel= region= mask= ivar="
_ESTIMATOR = (
    "estimator= harden= weights= profile= lmax-magnification= lmin-gradient= lmax-gradient= cleaned-noise="
    " cleaned-cross= shared-noise no-shared-noise"
)
_READING = (
    "relative-ivar unit= convention= system= flat-pol no-flat-pol noise-split= mask-sources source-catalogue="
    " source-radius= gain= efficiency= angle= apodized tile= measure-noise"
)
_SOLVER = "gap-arcmin= block= qu-depth= iterations= max-steps= precision="
_PATCH = (
    "splits= r= size= no-periodic border= holes= hole-radius= depth-variation= source-power= source-density="
    " source-bias= source-profile= kappa= foreground-map= lognormal="
)
FLAGS = {
    "check": f"{_EXPERIMENT} {_COVERAGE} {_READING} fields= periodic workers=",
    "delens": f"{_EXPERIMENT} {_COVERAGE} {_ESTIMATOR} {_READING} {_SOLVER} fields= periodic seed= threads="
    " lmax-phi= workers= margin-arcmin= sims= phi-filter= lmax-template= exclude-b no-exclude-b tracer="
    " tracer-spectra= remap",
    "likelihood": f"{_EXPERIMENT} {_ESTIMATOR} fields= sims= bins= fsky= lensing-only calibration-error=",
    "noise": f"{_EXPERIMENT} {_COVERAGE} {_ESTIMATOR} fields= lmax-phi= relative-ivar curl fsky= n1 plot",
    "paper": "spectra=",
    "reconstruct": f"{_EXPERIMENT} {_COVERAGE} {_ESTIMATOR} {_READING} {_SOLVER} fields= periodic seed= threads="
    " lmax-phi= workers= margin-arcmin= sims= bins= phi-filter= exchange-every= filter= taper-arcmin="
    " tracer= cleaned= descents= sim-maps= sim-kappas= splits tracer-mask=",
    "simulate": f"{_EXPERIMENT} {_COVERAGE} {_PATCH} periodic seed= threads= margin-arcmin= mass= concentration="
    " redshift= index= accuracy= curved patches= nside= cmb centre= projection= omega= alpha-power="
    " tau-power= halos=",
    "spectra": "lmax= set= tensor-template",
    "stack": f"{_EXPERIMENT} {_COVERAGE} {_ESTIMATOR} {_READING} {_SOLVER} fields= periodic seed= threads="
    " lmax-phi= workers= mass= concentration= redshift= cleaned= catalogue= template= radius= rings="
    " avoid= randoms=",
    "validate": f"{_EXPERIMENT} {_COVERAGE} {_ESTIMATOR} {_SOLVER} {_PATCH} fields= periodic seed= threads="
    " lmax-phi= workers= margin-arcmin= sims= bins= phi-filter= exchange-every= filter= taper-arcmin="
    " curl lmax-template= exclude-b no-exclude-b no-curl data-lensing= data-noise= n2= delens",
}


def parses(command, flag):
    """Help is given only once the whole line has been parsed, and before any value is checked."""
    word = f"--{flag}1" if flag.endswith("=") else f"--{flag}"
    return run([command, "--help", word]) == 0


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_takes_all_the_flags_that_it_took(command):
    released = ["out=", "overwrite", *FLAGS[command].split()]
    assert [flag for flag in released if not parses(command, flag)] == []


@pytest.mark.parametrize("flag", ["no-such-flag", "overwrite=", "out"])
def test_a_flag_that_is_lost_or_changes_its_form_would_be_noticed(flag):
    assert not parses("reconstruct", flag)

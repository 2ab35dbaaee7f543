# Your own light curves: SNANA text or FITS, SNooPy, CSV or ECSV.
_target_: side.survey.Files
name: snana
path: null # a folder, a .LIST, a file, or a list of them

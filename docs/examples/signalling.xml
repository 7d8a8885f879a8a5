<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="signalling" name="A receptor and a transcription factor, with illustrative rates">
    <listOfFunctionDefinitions>
      <functionDefinition id="saturating">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><lambda><bvar><ci>V</ci></bvar><bvar><ci>K</ci></bvar><bvar><ci>x</ci></bvar><apply><divide/><apply><times/><ci>V</ci><ci>x</ci></apply><apply><plus/><ci>K</ci><ci>x</ci></apply></apply></lambda></math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfCompartments>
      <compartment id="cytoplasm" spatialDimensions="3" size="1.4" constant="true"/>
      <compartment id="nucleus" spatialDimensions="3" size="0.4" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="R" compartment="cytoplasm" initialConcentration="1" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="Ra" compartment="cytoplasm" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="F" compartment="cytoplasm" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="Fp" compartment="cytoplasm" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="Fn" compartment="nucleus" initialConcentration="0" hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="dose" value="1" constant="true"/>
      <parameter id="washout" value="20" constant="true"/>
      <parameter id="F_total" value="5" constant="true"/>
      <parameter id="k_on" value="200" constant="true"/>
      <parameter id="k_off" value="100" constant="true"/>
      <parameter id="k_cat" value="2" constant="true"/>
      <parameter id="K_m" value="1" constant="true"/>
      <parameter id="k_in" value="0.3" constant="true"/>
      <parameter id="k_out" value="0.1" constant="true"/>
      <parameter id="ligand" constant="false"/>
      <parameter id="active_fraction" constant="false"/>
    </listOfParameters>
    <listOfInitialAssignments>
      <initialAssignment symbol="F">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><ci>F_total</ci><ci>cytoplasm</ci></apply></math>
      </initialAssignment>
    </listOfInitialAssignments>
    <listOfRules>
      <assignmentRule variable="ligand">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><piecewise><piece><ci>dose</ci><apply><lt/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><ci>washout</ci></apply></piece><otherwise><cn type="integer">0</cn></otherwise></piecewise></math>
      </assignmentRule>
      <assignmentRule variable="active_fraction">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><apply><plus/><apply><times/><ci>cytoplasm</ci><ci>Fp</ci></apply><apply><times/><ci>nucleus</ci><ci>Fn</ci></apply></apply><ci>F_total</ci></apply></math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="binding" reversible="true">
        <listOfReactants>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Ra" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>cytoplasm</ci><apply><minus/><apply><times/><ci>k_on</ci><ci>ligand</ci><ci>R</ci></apply><apply><times/><ci>k_off</ci><ci>Ra</ci></apply></apply></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="phosphorylation" reversible="false">
        <listOfReactants>
          <speciesReference species="F" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Fp" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="Ra"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>cytoplasm</ci><apply><ci>saturating</ci><apply><times/><ci>k_cat</ci><ci>Ra</ci></apply><ci>K_m</ci><ci>F</ci></apply></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="entry" reversible="false">
        <listOfReactants>
          <speciesReference species="Fp" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Fn" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>cytoplasm</ci><ci>k_in</ci><ci>Fp</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="exit" reversible="false">
        <listOfReactants>
          <speciesReference species="Fn" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="F" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>nucleus</ci><ci>k_out</ci><ci>Fn</ci></apply></math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
